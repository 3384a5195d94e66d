import contextlib
import csv
import functools
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import types

import gymnasium as gym
import numpy as np
import psutil
import pytest
from helpers import DATA, Game, is_alive, make, wait_until
from hypothesis import given
from hypothesis import strategies as st

from olta_gym import OLTA, OLUCT, sweep
from olta_gym.experiments import estimates
from olta_gym.experiments.store import Store
from olta_gym.experiments.study import read_study
from olta_gym.experiments.summary import summarise

STUDY = {"envs": ["TrackDiscrete"], "agents": ["oluct", "olta-sdsd"], "misstep": [0, 0.2], "episodes": 40}


def run(folder, **changes):
    return rows(sweep(**{**STUDY, "jobs": 1, "report": False, **changes}, out=folder))


def rows(path, drop=("seconds",)):
    with path.open(newline="", encoding="utf-8") as stream:
        return [{key: value for key, value in row.items() if key not in drop} for row in csv.DictReader(stream)]


def test_rows_depend_on_what_an_episode_is_and_not_on_the_order_of_work(tmp_path):
    whole = run(tmp_path / "a")
    assert len(whole) == 160 and list(whole[0])[:4] == ["env", "agent", "misstep", "episode"]
    run(tmp_path / "b", agents=["olta-sdsd"], misstep=0.2, episodes=7, envs="olta_gym/TrackDiscrete-v0")
    timed = rows(tmp_path / "b" / "episodes.csv", ())
    assert run(tmp_path / "b", misstep=[0.2, 0.0], jobs=2) == whole
    assert all(row in rows(tmp_path / "b" / "episodes.csv", ()) for row in timed)  # they did not run again
    assert [row["seed"] for row in whole[:80]] == [row["seed"] for row in whole[80:]]


def test_a_row_can_be_replayed_from_its_seed(tmp_path, olta):
    table = run(tmp_path, agents="oluct", misstep=0.3)
    row, env = max(table, key=lambda row: int(row["steps"])), make("TrackDiscrete", misstep=0.3)
    agent, (obs, _), terminated = OLUCT(env, seed=int(row["seed"])), env.reset(seed=int(row["seed"])), False
    while not terminated:
        obs, _, terminated, *_ = env.step(agent.act(obs))
    assert (agent.stats.decisions, agent.stats.model_calls) == (int(row["steps"]), int(row["model_calls"]))
    printed = json.loads(
        olta("run", "TrackDiscrete", "--agent", "oluct", "--misstep", 0.3, "--episodes", 40, "--json")[1]
    )
    assert printed["model_calls"] == np.mean([int(row["model_calls"]) for row in table])


def stored(folder):
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(f"file:{folder}/results.sqlite?mode=rw", uri=True)) as db,
    ):
        return db.execute("SELECT count(*) FROM episodes").fetchone()[0]
    return 0


STALLING_SWEEP = """
import sys, time
from olta_gym import OLUCT, sweep
def agent(env, seed, made=[]):
    made.append(seed)
    if len(made) > 8:
        time.sleep(3600)
    return OLUCT(env, seed=seed)
sweep("TrackDiscrete", {"oluct": agent}, misstep=0.2, episodes=40, out=sys.argv[1], jobs=2)
"""


def test_a_killed_sweep_leaves_no_process_and_resumes(tmp_path):
    study = {"agents": ["oluct"], "misstep": 0.2}
    with subprocess.Popen([sys.executable, "-c", STALLING_SWEEP, tmp_path / "cut"]) as process:
        wait_until(lambda: stored(tmp_path / "cut") >= 2 or process.poll() is not None)
        workers = psutil.Process(process.pid).children()
        process.kill()
    assert len(workers) == 2 and stored(tmp_path / "cut") <= 16
    wait_until(lambda: not any(map(is_alive, workers)))
    assert run(tmp_path / "cut", **study) == run(tmp_path / "whole", **study)


def test_a_worker_that_dies_loses_nothing(tmp_path):
    fuse = tmp_path / "fuse"

    def agent(env, seed):
        with contextlib.suppress(FileNotFoundError):
            if seed % 5 == 1:
                fuse.unlink()
                os._exit(9)
        return OLUCT(env, seed=seed)

    expected = run(tmp_path / "a", agents=["oluct"])
    fuse.touch()
    assert run(tmp_path / "b", agents={"oluct": agent}, jobs=2) == expected and not fuse.exists()


@pytest.mark.heavy
def test_a_real_dask_cluster_gives_the_same_rows(tmp_path):
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        assert run(tmp_path / "a", scheduler=cluster.scheduler_address) == run(tmp_path / "b")


def test_an_episode_that_raises_is_reported_and_the_others_go_on(tmp_path):
    bad = run(tmp_path / "a", agents=["oluct"], misstep=0)[5]["seed"]

    def agent(env, seed):
        return OLTA(env, lambda tree, obs: 1 / (seed - int(bad)) > 0, seed=seed)

    with pytest.raises(RuntimeError, match=f"episode 5, seed {bad}: .*test_sweeps.py, line \\d+: ZeroDivisionError"):
        run(tmp_path / "b", agents=[agent], misstep=0)
    assert len(rows(tmp_path / "b" / "episodes.csv")) == 39


def test_conflicts_and_second_writers_are_refused(tmp_path):
    expected = run(tmp_path, agent_settings={"budget": 10})
    with pytest.raises(ValueError, match="seed = 0, and this one has 1"):
        run(tmp_path, agent_settings={"budget": 10}, seed=1)
    with pytest.raises(ValueError, match="budget = 10, and this one has its default"):
        run(tmp_path)
    with Store(tmp_path, 0), pytest.raises(ValueError, match="another sweep is writing"):
        run(tmp_path, agent_settings={"budget": 10})
    grown = run(tmp_path, agent_settings={"budget": [10, 5]})
    assert len(grown) == 320 and [row for row in grown if row["budget"] == "10"] == expected


def test_a_changed_map_file_is_a_conflict(tmp_path):
    settings = {"envs": "PTSPDiscrete", "episodes": 1, "env_settings": {"map": tmp_path / "a.map"}}
    (tmp_path / "a.map").write_text("S.C")
    run(tmp_path / "out", **settings)
    (tmp_path / "a.map").write_text("S..C")
    with pytest.raises(ValueError, match="map = a.map #"):
        run(tmp_path / "out", **settings)


def test_a_full_disk_leaves_a_study_that_resumes(tmp_path, monkeypatch):
    def cramped(store, cell, added, planner, add=Store.add):
        store.db.execute("PRAGMA max_page_count = 8")
        add(store, cell, added, planner)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full.*run again"):
        patch.setattr(Store, "add", cramped)
        run(tmp_path / "a", episodes=400)
    assert stored(tmp_path / "a") > 0 and run(tmp_path / "a", episodes=400) == run(tmp_path / "b", episodes=400)


@pytest.mark.parametrize(
    "changes",
    [{"misstep": [0, 10]}, {"agents": ["oluct", "olta-sdds"]}, {"env_settings": {"noise": 1}}, {"episodes": 0}],
)
def test_the_whole_study_is_checked_before_any_work(tmp_path, changes):
    with pytest.raises(ValueError, match=r"misstep|agent|keyword|episodes"):
        run(tmp_path / "a", **changes)
    assert not (tmp_path / "a").exists()


def test_the_summary_equals_numpys_and_names_stay_text(tmp_path):
    agents = {"oluct": "oluct", "<b>x $^$": "olta-plain", "=1+1": "olta-sdsd"}
    table = run(
        tmp_path, agents=agents, misstep=0.2, baselines=True, report=True, env_settings={"max_episode_steps": 4}
    )
    page = (tmp_path / "report.html").read_text()
    assert "<b>x" not in page and "&lt;b&gt;x" in page and ">at the step limit<" in page and "2.500" in page
    assert "those losses are too low" in page
    assert 'src="http' not in page and {path.suffix for path in (tmp_path / "figures").iterdir()} == {".svg", ".png"}
    steps = {name: [int(row["steps"]) for row in table if row["agent"] == name] for name in ("oluct", "'=1+1")}
    with Store(tmp_path) as store:
        results = {result.agent: result for result in summarise(store)[0].results}
    assert {"oluct:10", "oluct:5", "olta-periodic:2"} < results.keys()
    assert results["=1+1"].score == pytest.approx(estimates.mean(steps["'=1+1"]))
    assert results["=1+1"].score_ratio == pytest.approx(estimates.ratio(steps["'=1+1"], steps["oluct"]))


def test_the_stored_samples_of_format_1_open_and_resume(tmp_path, olta):
    shutil.copy(DATA / "results-v1.sqlite", tmp_path / "results.sqlite")
    assert olta("report", tmp_path)[0] == 0
    before = rows(tmp_path / "episodes.csv", ())
    after = rows(sweep(**read_study(DATA / "study-v1.toml") | {"episodes": 6}, out=tmp_path, jobs=1, report=False), ())
    assert (len(before), len(after)) == (40, 48) and all(row in after for row in before)
    assert {(row["length"], row["budget"]) for row in before} == {("6", "10"), ("6", "20")}


def test_study_files_are_read_as_people_save_them(tmp_path):
    text = (DATA / "study-v1.toml").read_text()
    (tmp_path / "a.toml").write_bytes(
        text.replace("\n", " \r\n").replace("envs", "Envs").replace("budget", "BUDGET").encode("utf-16")
    )
    assert read_study(tmp_path / "a.toml") == read_study(DATA / "study-v1.toml")
    (tmp_path / "a.toml").write_text(text.replace("episodes", "epsiodes"))
    with pytest.raises(ValueError, match="a.toml, line 5: unknown key 'epsiodes'"):
        read_study(tmp_path / "a.toml")


@given(
    st.integers(0, 10),
    st.sampled_from(
        ["[]", "[[]]", "{}", "{a = 1}", '""', '"x"', '["x", 1]', "-1", "0.5", "true", "nan", "1979-05-27", "["]
    ),
    st.sampled_from(["", "map", "misstep", "env", "criterion", "actions", "baselines", "agents"]),
)
def test_a_damaged_study_is_sound_or_gets_a_clear_error(tmp_path_factory, line, value, key):
    lines, folder = (DATA / "study-v1.toml").read_text().splitlines(), tmp_path_factory.mktemp("study")
    lines[line] = f"{key or lines[line].partition(' ')[0]} = {value}"
    (folder / "a.toml").write_text("\n".join(lines))
    try:
        assert rows(sweep(**read_study(folder / "a.toml"), out=folder / "out", jobs=1, report=False))
    except (ValueError, TypeError) as error:
        assert "\n" not in str(error) and not (folder / "out").exists()
        assert not any(words in str(error) for words in ("object is not", "unhashable", "unsupported operand"))


def test_functions_on_an_axis_are_told_apart_or_refused(tmp_path):
    def weighted(obs, weight):
        return weight * obs

    hooks = [functools.partial(weighted, weight=1), functools.partial(weighted, weight=2), lambda obs: 1, lambda obs: 2]
    assert (
        len({row["leaf_value"] for row in run(tmp_path / "a", episodes=1, agent_settings={"leaf_value": hooks})}) == 4
    )
    with pytest.raises(ValueError, match="must differ in their __name__"):
        run(tmp_path / "b", agent_settings={"leaf_value": [lambda obs, w=w: w for w in (1, 2)]})


def test_any_agent_can_be_the_reference_and_a_score_of_zero_has_differences(tmp_path, olta):
    def lazy(env, seed):
        return types.SimpleNamespace(act=lambda obs: 0)

    study = {"envs": {"game": lambda: gym.wrappers.TimeLimit(Game(), 5)}, "agents": {"Lazy": lazy, "random": "random"}}
    table = run(tmp_path, **study, misstep=None, report=True)
    assert "no paired columns" in (tmp_path / "report.html").read_text()
    with pytest.raises(ValueError, match="unknown reference 'lazzy' .did you mean 'Lazy'"):
        run(tmp_path, **study, misstep=None, reference="lazzy")
    assert run(tmp_path, **study | {"agents": "random"}, misstep=None, reference="Lazy") == table
    with Store(tmp_path) as store:
        result = summarise(store)[0].results[1]
    returns = [float(row["return"]) for row in table if row["agent"] == "random"]
    assert result.score_difference == pytest.approx(estimates.mean(returns)) and result.score_ratio is None
    assert olta("report", tmp_path)[0] == 0 and "− Lazy" in (tmp_path / "report.html").read_text()


def test_the_reference_comes_from_a_flag_or_a_file_and_has_the_same_settings(tmp_path, olta):
    text = 'envs = "TrackDiscrete"\nagents = ["oluct", "olta-sdsd"]\nepisodes = 9\nreference = "OLTA-sdsd"\n'
    (tmp_path / "study.toml").write_text(text + "[agent]\nbudget = [4, 40]\n")
    line = "sweep", tmp_path / "study.toml", "--jobs", 1, "--out", tmp_path / "s"
    assert "− olta-sdsd" in olta(*line)[1]
    with Store(tmp_path / "s") as store:
        ratios = {result.agent: result.calls_ratio.value for result in summarise(store)[0].results}
    assert ratios["olta-sdsd (budget=4)"] == ratios["olta-sdsd (budget=40)"] == 1 < ratios["oluct (budget=40)"]
    assert "− OLUCT" in olta(*line, "--reference", "oluct")[1]
