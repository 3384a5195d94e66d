"""What we write destroys nothing, and what we store is what was asked for."""

import csv
import shutil
import sqlite3

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA, Game, python
from PIL import Image

from olta_gym import generate_map, load_map, sweep

RECORDING = DATA / "recording-v1.olta"


def rows(folder):
    with (folder / "episodes.csv").open() as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("a.olta", "run TrackDiscrete --episodes 1 --record a.olta"),
        ("a.png", f"replay {RECORDING} --export a.png"),
        ("a.gif", f"replay {RECORDING} --export a.gif"),
        ("a.mp4", f"replay {RECORDING} --export a.mp4"),
        ("a.jpg", f"map {DATA / 'grid-v1.map'} --draw a.jpg"),
        ("episodes.csv", "sweep TrackDiscrete --episodes 1 --jobs 1 --out ."),
        ("report.html", "sweep TrackDiscrete --episodes 1 --jobs 1 --out ."),
    ],
)
def test_only_an_empty_file_or_one_of_its_kind_is_replaced(olta, tmp_path, monkeypatch, name, command):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / name).write_text("S..C\n")
    status, _, errors = olta(*command.split())
    assert status == 2 and "choose another name" in errors[0] and path.read_text() == "S..C\n"
    path.write_text("")
    assert olta(*command.split())[0] == olta(*command.split())[0] == 0
    path.chmod(0o444)
    before = path.stat().st_ino
    status, _, errors = olta(*command.split())
    assert status == 2 and "read-only" in errors[0] and path.stat().st_ino == before


@pytest.mark.parametrize("kind", ["grid", "shapes"])
def test_a_map_replaces_only_a_map(tmp_path, kind):
    for seed in (0, 1):
        generate_map(kind, seed=seed).save(tmp_path / "mine")
    assert load_map(tmp_path / "mine") == generate_map(kind, seed=1)
    for other in ("study-v1.toml", "recording-v1.olta"):
        with pytest.raises(ValueError, match="is no map"):
            generate_map(kind).save(shutil.copy(DATA / other, tmp_path))


@pytest.mark.slow
def test_a_video_that_is_cut_short_replaces_nothing(olta, tmp_path):
    assert olta("replay", RECORDING, "--export", tmp_path / "a.mp4")[0] == 0
    good = (tmp_path / "a.mp4").read_bytes()
    code = f"""import resource; from olta_gym.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, ({len(good) // 2},) * 2)
print(main(["replay", {str(RECORDING)!r}, "--export", "a.mp4"]))"""
    assert python("-c", code, cwd=tmp_path) == "1\n"
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [good]


def test_gif_delays_are_rounded(olta, tmp_path):
    olta("replay", RECORDING, "--export", tmp_path / "a.gif", "--fps", 15)
    with Image.open(tmp_path / "a.gif") as image:
        assert image.info["duration"] == 70


class Guess(Game):
    def step(self, action):
        return self.x, float(action == self.np_random.integers(2)), True, False, {}


def test_the_random_agent_does_not_draw_the_envs_stream(tmp_path):
    sweep(Guess, ["random"], episodes=400, out=tmp_path, jobs=1, report=False)
    assert np.mean([float(row["return"]) for row in rows(tmp_path)]) == pytest.approx(0.5, abs=0.1)


def test_each_setting_gets_its_baselines(tmp_path):
    settings = {"horizon": [2, 3], "budget": [8, 16]}
    sweep("TrackDiscrete", "olta,random", agent_settings=settings, baselines=True, episodes=1, out=tmp_path, jobs=1)
    found = {(row["agent"], row["horizon"], row["budget"]) for row in rows(tmp_path) if row["agent"] != "random"}
    full = [
        (name, budget) for name in ("olta", "oluct", "olta-periodic:2", "olta-periodic:4") for budget in ("8", "16")
    ]
    smaller = [(f"oluct:{budget}", "") for budget in (2, 4, 8)]
    assert found == {(name, horizon, budget) for name, budget in full + smaller for horizon in "23"}


class Pay(Game):
    def __init__(self, N=0, n=0, bonus=0):
        self.prize = N + n + bonus

    def step(self, action):
        return self.x, self.prize, True, False, {}


def test_keywords_keep_their_case_where_it_matters(olta, tmp_path):
    gym.register("Pay-v0", Pay)
    (tmp_path / "s.toml").write_text('envs = ["Pay-v0"]\nepisodes = 1\n[ENV]\nN = 1\nn = 20\nBonus = 300\n')
    assert olta("sweep", tmp_path / "s.toml", "--agents", "random", "--out", tmp_path / "a", "--jobs", 1)[0] == 0
    assert rows(tmp_path / "a")[0]["return"] == "321.0"
    (tmp_path / "s.toml").write_text('envs = ["TrackDiscrete"]\nepisodes = 1\n[env]\nLENGTH = 6\n')
    assert olta("sweep", tmp_path / "s.toml", "--out", tmp_path / "b", "--jobs", 1)[0] == 0
    assert rows(tmp_path / "b")[0]["length"] == "6"


@pytest.mark.parametrize(
    ("version", "env", "agent", "resumes"),
    [
        ("0.1.0", "TrackDiscrete", "olta-sdsd", True),
        ("0.1.0", "TrackDiscrete", "random", False),
        ("0.1.0", "TrackDiscrete", "uct", False),
        ("0.1.0", "Blackjack-v1", "oluct", False),
        ("0.3.0", "TrackDiscrete", "random", True),
        ("0.3.0", "TrackDiscrete", "uct", True),
        ("0.3.0", "TrackDiscrete", "graph:100", False),
    ],
)
def test_an_agent_that_plays_differently_adds_nothing_to_an_old_study(tmp_path, version, env, agent, resumes):
    def run(count):
        sweep(env, [agent], episodes=count, out=tmp_path, jobs=1, report=False)

    run(2)
    with sqlite3.connect(tmp_path / "results.sqlite") as db:
        db.execute("UPDATE cells SET package_version = ?", [version])
    db.close()
    run(2)
    if resumes:
        run(3)
    else:
        with pytest.raises(ValueError, match=f"from olta-gym {version}.*may play differently"):
            run(3)
    assert len(rows(tmp_path)) == 2 + resumes


def test_other_peoples_named_tuples_still_compile():
    code = """import collections, numba, helpers, olta_gym
olta_gym.OLUCT(helpers.make("TrackDiscrete")).act(2)
Theirs = collections.namedtuple("Theirs", "step start mask normal")
print(numba.njit(lambda one: one.step + one.start + one.mask + one.normal)(Theirs(1, 2, 3, 4)))"""
    assert python("-c", code) == "10\n"


@pytest.mark.slow
def test_unlike_processors_have_their_own_cache_entries(tmp_path):
    code = "import helpers; env = helpers.make('TrackDiscrete'); env.reset(); env.step(0)"
    python("-c", code, NUMBA_CACHE_DIR=str(tmp_path))
    first = set(tmp_path.rglob("*.nbi"))
    python("-c", code, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="generic")
    assert len(set(tmp_path.rglob("*.nbi"))) == 2 * len(first) > 0
