"""The docs' code and the example scripts run, imports point one way, and the package installs elsewhere."""

import ast
import graphlib
import importlib
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import types

import gymnasium as gym
import pytest
from helpers import ROOT, make, python

import olta_gym
from olta_gym import OLTA
from olta_gym.experiments.episodes import play
from olta_gym.planners import catalog

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
SCRIPTS = sorted([*(ROOT / "envs").glob("*.py"), *(ROOT / "agents").glob("*.py")])
LAYERS = {"envs": 1, "adapters": 1, "policy": 2, "planners": 3, "agents": 4, "experiments": 5, "replay": 5, "cli": 6}


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.S)


@pytest.mark.slow
def test_each_block_of_the_readme_and_the_tutorial_runs_as_a_file_of_its_own(tmp_path):
    saved, *others = blocks(TUTORIAL)
    (tmp_path / "myenv.py").write_text(saved)
    for block in [*blocks(PAGES[0]), *others]:
        (tmp_path / "play.py").write_text(block)
        assert re.search(r"\d", python("play.py", cwd=tmp_path))


@pytest.mark.parametrize(
    "page",
    [one for one in PAGES[1:] if blocks(one) and one != TUTORIAL and one.stem != "jax"],
    ids=lambda one: one.name,
)
@pytest.mark.slow
def test_the_docs_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "envs", "envs")
    monkeypatch.setattr(gym.envs.registration, "registry", dict(gym.registry))
    scope = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), scope)


def test_the_docs_tables_are_made_from_the_data_file():
    code = "import report; print([page.name for page, text in report.pages().items() if text != page.read_text()])"
    assert python("-c", code, cwd=ROOT / "benchmarks") == "[]\n"


def test_the_docs_links_lead_somewhere():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(one, id=one.name, marks=[pytest.mark.sb3] * ("sb3" in one.name))
        for one in SCRIPTS
        if "minari" not in one.name
    ],
)
@pytest.mark.slow
def test_the_example_scripts_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.filterwarnings("ignore:`.*` is set to None")
@pytest.mark.heavy
def test_a_minari_dataset_holds_the_real_steps_alone(monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", "")  # so that it is put back
    found = runpy.run_path(str(ROOT / "agents/minari_dataset.py"))
    assert found["returns"] == [100] * 3 and found["agent"].stats.model_calls > found["dataset"].total_steps == 300


def test_the_reference_has_every_public_name_and_the_citation_the_version():
    documented = re.findall(r":: olta_gym\.(\w+)$", (ROOT / "docs/reference/api.md").read_text(), re.M)
    assert sorted(documented) == sorted(olta_gym.__all__)
    assert f"\nversion: {olta_gym.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_imports_point_one_way():
    for path in (ROOT / "olta_gym").rglob("*.py"):
        own = path.relative_to(ROOT / "olta_gym").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if (
                isinstance(node, ast.ImportFrom)
                and node.module.startswith("olta_gym.")
                and own not in ("__init__.py", "__main__.py")
            ):
                other = node.module.split(".")[1]
                assert other == own or other not in LAYERS or LAYERS[other] < LAYERS.get(own, 0), (
                    f"{path}: {node.module}"
                )
                assert other != "envs" or own not in ("planners", "agents"), path


@pytest.mark.slow
def test_an_edited_model_is_compiled_again_and_no_cache_folder_is_no_harm(tmp_path):
    shutil.copytree(ROOT / "olta_gym", tmp_path / "olta_gym", ignore=shutil.ignore_patterns("__pycache__"))
    code = (
        "from helpers import *; env = make('TrackDiscrete', misstep=0, length=20); env.reset(); print(env.step(1)[0])"
    )
    assert python("-c", code, cwd=tmp_path) == "11\n"
    source = tmp_path / "olta_gym/envs/track.py"
    source.write_text(source.read_text().replace("2.0 * action - 1.0", "4.0 * action - 2.0"))
    assert python("-c", code, cwd=tmp_path) == "12\n"
    shutil.rmtree(tmp_path / "olta_gym/compiled/__pycache__", ignore_errors=True)
    (blocked := tmp_path / "olta_gym/compiled/__pycache__").touch()  # a file, so that no folder can be made there
    assert (
        python("-c", code, cwd=tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR=str(blocked))
        == "12\n"
    )


@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs_elsewhere(source, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    pip, wanted = [tmp_path / "venv/bin/pip", "--quiet"], f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, wanted], check=True)
        wanted = next(tmp_path.glob("*.whl"))
    subprocess.run([*pip, "install", wanted], check=True)
    command = [tmp_path / "venv/bin/olta", "run", "PTSPDiscrete", "--episodes", "2", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, env={"PATH": os.defpath})
    assert json.loads(done.stdout)["return"] == 6 and list(tmp_path.glob("venv/lib/*/site-packages/olta_gym/py.typed"))


def modules():
    for path in (ROOT / "olta_gym").rglob("*.py"):
        yield (
            ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"),
            ast.parse(path.read_text()),
        )


def test_no_imports_form_a_circle_and_numba_stays_in_its_folder():
    trees, needs = dict(modules()), {}
    for name, tree in trees.items():
        needs[name] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                needs[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = {f"{node.module}.{alias.name}" for alias in node.names}
                needs[name] |= inner & trees.keys() or {node.module}
        assert ".compiled" in name or not {one.split(".")[0] for one in needs[name]} & {"numba", "llvmlite"}, name
    needs["olta_gym"] = set()  # it loads its names when they are first used
    graphlib.TopologicalSorter(needs).prepare()


def test_no_module_reads_anothers_private_names():
    def private(tree, wanted):
        names = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and wanted(node)}
        return {name for name in names if name.startswith("_") and not name.startswith("__")}

    trees = dict(modules())
    own = {
        name: private(tree, lambda node: ast.unparse(node.value) == "self")
        | {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        | {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        for name, tree in trees.items()
    }
    other_peoples = {"_observations", "_replace", "_fields", "_body", "_handlers", "_space", "_sample"}
    for name, tree in trees.items():
        read = private(tree, lambda node: ast.unparse(node.value) not in ("self", "super()")) - own[name]
        assert not read & set().union(*own.values()) - other_peoples, name


@pytest.mark.heavy
def test_mypy_accepts_the_readmes_example_and_refuses_a_misspelt_setting(tmp_path):
    example = re.search(r"```python\n(.*?)```", PAGES[0].read_text(), re.S)[1]
    (tmp_path / "user.py").write_text(example + "OLTA(env, budgt=3)\nOLTA(env, horizon='far')\n")
    (tmp_path / "mypy.ini").write_text(  # reading all other packages would take four times as long
        f"[mypy]\ncache_dir = {os.devnull}\nfollow_imports = skip\n"
        "[mypy-olta_gym.*,gymnasium.*,numpy.*]\nfollow_imports = silent\n"
    )
    command = [sys.executable, "-m", "mypy", "--config-file", tmp_path / "mypy.ini", tmp_path / "user.py"]
    errors = re.findall(r"error: (.*)", subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout)
    assert len(errors) == 2 and '"budgt"' in errors[0] and '"horizon"' in errors[1]


def test_the_manuals_example_of_a_planner_plays(monkeypatch):
    page = types.ModuleType("olta_gym.planners.shooting")
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/how/extending.md").read_text(), re.S)[1], vars(page))
    monkeypatch.setitem(sys.modules, page.__name__, page)
    monkeypatch.setitem(catalog.PLANNERS, "shooting", ("shooting", "Shooting"))
    agent = OLTA(env := make("TrackDiscrete", misstep=0), planner="shooting", seed=0)
    assert play(env, agent, 0).steps == 2 and agent.stats.free_decisions == 1


@pytest.mark.parametrize(
    "path",
    [
        "jit.compiled_methods",
        "compiled.jit.compiled_methods",
        "model.Dynamics",
        "model.Guide",
        "actions.ActionList",
        "registration.ENVS",
        "agents.view.Stats",
        "planners.users.Search",
        "policy.policy.Policy",
        "replay.opening.Recording",
    ],
)
def test_the_import_paths_that_a_release_has_named_stay(path):
    module, _, name = path.rpartition(".")
    assert hasattr(importlib.import_module(f"olta_gym.{module}"), name)
