"""The benchmark scores rightly, resumes, sees a change, and refuses what it should."""

import csv
import functools
import json
import re
import shutil
import sqlite3
import types

import numpy as np
import pytest
from helpers import DATA, ROOT
from scipy import stats

from olta_gym import OLTA, OLUCT, bench, sweep
from olta_gym.experiments.bench import resampling, store
from olta_gym.experiments.bench.cells import HELD_OUT, find_problems
from olta_gym.registration import SOLVED_PROBLEMS

SMALL = {"problems": "RandomMDP,Pricing", "max_calls": 30, "instances": 3, "jobs": 1}


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr("olta_gym.experiments.bench.run.write_report", lambda *_: None)


def oracle(env, seed, slips=0.0):
    """It asks the env for the best action, and with some chance plays a random one."""
    rng, actions = np.random.default_rng(seed), range(env.action_space.n)

    def act(obs):
        return rng.choice(actions) if rng.random() < slips else min(actions, key=env.unwrapped.regret)

    return types.SimpleNamespace(act=act)


def scores_in(folder):
    with (folder / "episodes.csv").open(newline="") as stream:
        return [{name: row[name] for name in row if name != "seconds"} for row in csv.DictReader(stream)]


def test_the_optimum_scores_one_and_naive_play_zero(tmp_path, no_report):
    def idle(env, seed):
        return types.SimpleNamespace(act=lambda obs: np.zeros(env.action_space.shape))

    rows = bench([oracle, "random"], **SMALL | {"instances": 20}, out=tmp_path / "a").rows
    for row in rows:
        assert row.score == (1 if row.agent == "oracle" else pytest.approx(0, abs=1.5 * row.score_ci95))
    (row,) = bench(idle, **SMALL | {"problems": "Servo"}, out=tmp_path / "b").rows
    assert row.score == pytest.approx(0, abs=1e-9) and row.seconds_per_step > 0
    assert (row.max_calls, row.calls_per_step, row.free_rate) == (None, None, None)


def test_the_json_agrees_with_the_episodes_and_reports_the_held_out_apart(olta, tmp_path):
    line = "bench --problems servo,olta_gym/Knapsack-v0 --max-calls 30,60 --instances 4-5 --jobs 1 --json --out"
    status, out, errors = olta(*line.split(), tmp_path)
    result, episodes = json.loads(out), scores_in(tmp_path)
    assert (status, errors, len(result["rows"])) == (0, [], 12) and {row["instance"] for row in episodes} == {"4", "5"}
    for row in result["rows"]:
        key = row["problem"], row["agent"], str(row["max_calls"])
        own = [one for one in episodes if (one["env"], one["agent"], one["max_calls"]) == key]
        figures = np.array([[one[name] for name in ("score", "model_calls", "free_decisions")] for one in own], float)
        per_step = figures.mean(axis=0) / [1, int(own[0]["steps"]), int(own[0]["steps"])]
        assert [row["score"], row["calls_per_step"], row["free_rate"]] == pytest.approx(per_step)
        assert row["calls_per_step"] <= row["max_calls"]
    assert {tuple(row["planners"]) for row in result["rows"] if row["agent"] == "oluct"} == {("holop",), ("oluct",)}
    worst = {(one["group"], one["worst_problem"]) for one in result["summaries"]}
    assert worst == {("development", "olta_gym/Servo-v0"), ("held-out", "olta_gym/Knapsack-v0")}
    assert (tmp_path / "report.html").read_text().count("<img") == 3


def test_a_quarter_is_held_out():
    assert 3 * len(find_problems("held-out")) == 3 * len(HELD_OUT) == len(find_problems("development"))
    assert sorted(find_problems(["development", "Held-out"]) + find_problems("hidden")) == sorted(SOLVED_PROBLEMS)
    assert "Maze" in find_problems("finite") and "Dispatch" not in find_problems("finite")


def test_our_agents_may_not_see_what_is_hidden(tmp_path, no_report):
    rows = bench("olta,graph", problems="Warehouse,Jobs", max_calls=100, instances=1, jobs=1, out=tmp_path).rows
    found = {(row.agent, row.problem[9:-3]): (row.group, row.score) for row in rows}
    assert found.keys() == {("olta", "Warehouse"), ("olta", "Jobs"), ("graph", "Jobs")}
    assert found["olta", "Warehouse"][0] == "hidden" and found["olta", "Warehouse"][1] > 0.5


def test_it_resumes_and_its_rows_do_not_depend_on_the_order_of_work(tmp_path, no_report):
    whole = bench("oluct,random", **SMALL | {"max_calls": [30, 40]}, out=tmp_path / "a")
    first = bench("oluct", **SMALL | {"max_calls": 40, "problems": "Pricing"}, out=tmp_path / "b").rows[0]
    bench("oluct", **SMALL | {"instances": range(1, 2)}, out=tmp_path / "b")
    again = bench("oluct,random", **SMALL | {"max_calls": [30, 40], "jobs": 2}, out=tmp_path / "b")
    assert scores_in(tmp_path / "a") == scores_in(tmp_path / "b") and len(again.rows) == len(whole.rows)
    assert first in again.rows  # with the same seconds, so it was not played again


@pytest.mark.heavy
def test_dask_gives_the_same_rows(tmp_path, no_report):
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        bench("oluct", **SMALL, out=tmp_path / "a", scheduler=cluster.scheduler_address)
    bench("oluct", **SMALL, out=tmp_path / "b")
    assert scores_in(tmp_path / "a") == scores_in(tmp_path / "b")


def test_against_finds_a_worse_agent_and_nothing_for_other_seeds(tmp_path, no_report):
    def run(slips, folder, **more):
        agent = {"agent": functools.partial(oracle, slips=slips)}
        return bench(agent, **SMALL | {"instances": 16}, out=tmp_path / folder, **more)

    base = run(0.2, "base")
    reseeded = run(0.2, "reseeded", seed=1, against=base.out).differences
    assert any(one.difference for one in reseeded) and {one.verdict for one in reseeded} == {"within noise"}
    worse = run(0.4, "worse", against=base.out)
    assert {one.verdict for one in worse.differences} == {"worse"}
    overall = worse.differences[0]
    assert overall.difference == pytest.approx(worse.summaries[0].mean - base.summaries[0].mean)
    assert overall.interval[0] < overall.difference < overall.interval[1] < 0 and overall.pairs == 32


def test_an_agent_is_paired_with_its_namesake_whatever_its_budget(olta, tmp_path):
    line = "bench --problems RandomMDP --instances 2 --jobs 1 --agents"
    assert olta(*line.split(), "olta,random", "--max-calls", 30, "--out", tmp_path / "a")[0] == 0
    more = "--max-calls", 30, "--against", tmp_path / "a", "--out", tmp_path / "b"
    status, out, _ = olta(*line.split(), "olta:1", *more)
    assert status == 0 and re.search(r"olta:1 +olta +all +30 +2 .* within noise", out) and "None of the 4" in out


def test_the_interquartile_mean_is_scipys():
    scores = np.random.default_rng(0).standard_cauchy((7, 5))
    assert resampling.interquartile_mean(list(scores)) == pytest.approx(stats.trim_mean(scores.ravel(), 0.25))


def test_the_intervals_cover_the_truth_on_few_instances():
    rng, centres = np.random.default_rng(0), np.linspace(-1, 1, 15)[:, None]
    for statistic in (resampling.interquartile_mean, resampling.mean_of_means):
        intervals = [
            resampling.bootstrap_interval(statistic, list(rng.normal(centres, 0.5, (15, 3)))) for _ in range(200)
        ]
        assert 0.9 < np.mean([low < 0 < high for low, high in intervals]) < 0.995
    assert resampling.bootstrap_interval(resampling.worst_mean, [np.ones(3), np.ones(1)]) is None


def test_false_alarms_stay_rare_however_many_subsets_are_tested_and_a_shift_is_found():
    rng, table = np.random.default_rng(0), np.arange(120).reshape(6, 20)
    subsets = [table.ravel(), *table, *table.T]
    scales = np.repeat(10.0 ** np.arange(-3, 3), 20)

    def noise():
        return scales * rng.standard_cauchy(120) * (rng.random(120) < 0.9)

    alarms = [any(resampling.beyond_noise(noise(), subsets)) for _ in range(200)]
    assert np.mean(alarms) < 0.05
    shifted = noise()
    shifted[table[0]] = -abs(rng.normal(size=20)) / 1000
    assert resampling.beyond_noise(shifted, subsets)[1:7] == [-1, 0, 0, 0, 0, 0]


def test_a_planner_that_needs_finite_actions_is_scored_where_it_can_play(tmp_path, no_report):
    scores = bench("graph,cem", **SMALL | {"problems": "Servo,HouseSale", "instances": 1}, out=tmp_path)
    assert {one.agent: one.problems for one in scores.summaries} == {"graph": 1, "cem": 2}


def test_the_command_imports_a_users_agent_whose_name_stays_text(olta, tmp_path, monkeypatch):
    (tmp_path / "my_agents.py").write_text("from olta_gym import OLUCT as Mine\nprint('loaded')")
    monkeypatch.chdir(tmp_path)
    line = "bench --agents my_agents:Mine --problems HouseSale --max-calls 30 --instances 1 --jobs 1 --json"
    result = json.loads(olta(*line.split())[1])
    assert result["rows"][0]["agent"] == "OLUCT" and (tmp_path / result["out"] / "report.html").exists()
    bench({"=<script>$": OLUCT}, problems="HouseSale", max_calls=30, instances=1, jobs=1, out="named")
    assert "<script>" not in (tmp_path / "named/report.html").read_text()
    assert scores_in(tmp_path / "named")[0]["agent"] == "'=<script>$"


def test_an_episode_that_raises_is_reported_and_the_others_are_kept(tmp_path):
    def agent(env, seed, max_calls):
        return OLTA(env, leaf_value=lambda obs: 1 / (env.unwrapped.instance - 1), max_calls=max_calls, seed=seed)

    with pytest.raises(RuntimeError, match=r"(?s)2 episodes failed.*instance=1.*ZeroDivisionError"):
        bench(agent, **SMALL, out=tmp_path)
    assert len(scores_in(tmp_path)) == 4 and (tmp_path / "report.html").exists()


@pytest.fixture
def folders(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    bench("random", **SMALL, out="bench")
    sweep("TrackDiscrete", "random", episodes=2, jobs=1, report=False, out="sweep")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bench --problems Pricng --out bench", "unknown problem 'Pricng' (did you mean 'Pricing'?)"),
        ("bench --problems CartPole-v1 --out bench", "unknown problem"),
        ("bench --agents oltaa --out bench", "unknown agent 'oltaa' (did you mean 'olta'?)"),
        ("bench --agents nowhere:make --out bench", "cannot import the agent 'nowhere:make'"),
        ("bench --agents test_bench:oracle --out bench", "oracle cannot be made on Servo"),
        ("bench --agents graph --problems Servo --out bench", "graph can play none of these problems"),
        ("bench --max-calls 0 --out bench", "max_calls must be a whole number >= 1"),
        ("bench --max-calls lots --out bench", "max_calls must be a whole number >= 1"),
        ("bench -a max_calls=3 --out bench", "give it as --max-calls"),
        ("bench --instances 0 --out bench", "instances must be"),
        ("bench --instances 7-3 --out bench", "instances must be"),
        ("bench --instances 1e30 --out bench", "at most 10,000 episodes"),
        ("bench --agents random --seed 1 --out bench", "holds a study with seed = 0"),
        ("bench --agents random --out sweep", "holds the results of olta sweep, and not of olta bench"),
        ("sweep TrackDiscrete --agents random --out bench", "holds the results of olta bench, and not of olta sweep"),
        ("bench --agents random --against sweep --out new", "holds the results of olta sweep"),
        ("bench --agents random --against missing --out new", "missing holds no study"),
        ("bench --agents random --against bench --out bench", "this run's own folder"),
        ("bench --agents random --instances 8-9 --against bench --out new", "no instance in common"),
    ],
)
def test_bad_input_names_its_cause_and_loses_nothing(line, message, olta, folders, tmp_path):
    stored = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    status, out, (error,) = olta(*line.split())
    assert (status, out) == (2, "") and message in error
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == stored


def test_results_of_other_source_code_are_compared_with_and_never_added_to(folders, monkeypatch):
    monkeypatch.setattr(store, "source_digest", lambda: "edited")
    with pytest.raises(ValueError, match="another version of olta-gym's source code"):
        bench("random", **SMALL, out="bench")
    assert {one.difference for one in bench("random", **SMALL, out="new", against="bench").differences} == {0}


def test_the_stored_sample_of_version_1_opens_and_a_later_version_is_refused(olta, tmp_path, no_report):
    shutil.copy(DATA / "bench-v1.sqlite", tmp_path / "results.sqlite")
    assert olta("report", tmp_path)[0] == 0 and len(scores_in(tmp_path)) == 6
    differences = bench("random", **SMALL, out=tmp_path / "new", against=tmp_path).differences
    assert differences[0].pairs == 6 and {one.difference for one in differences} == {0}
    db = sqlite3.connect(tmp_path / "results.sqlite")
    db.executescript("UPDATE study SET value = 2 WHERE name = 'bench_version'")
    db.close()
    assert "upgrade it" in olta("report", tmp_path)[2][0]


def test_the_manual_describes_every_problem():
    page = (ROOT / "docs/reference/benchmark.md").read_text()
    for name, (_, steps) in SOLVED_PROBLEMS.items():
        assert re.search(rf"^\| `{name}`.*\| {steps} \|", page, re.M), name
