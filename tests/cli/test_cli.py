import json

import pytest
import typer.main
from helpers import python
from PIL import Image

import olta_gym
from olta_gym import load_recording
from olta_gym.agents import criteria
from olta_gym.cli import app

SETTINGS = "--env-arg -e --agent-arg -a"
FLAGS = {
    "check": "--env-arg -e --agent-arg -a --seed --json",
    "run": f"--agent --misstep --episodes --seed --map --start --waypoints --budget --planner --leaf-value {SETTINGS} --render --record --json",
    "replay": "--export --episode --fps",
    "play": "--misstep --seed --map --start --waypoints --env-arg -e",
    "demo": "--out",
    "sweep": f"--out --agents --misstep --episodes --seed --baselines --reference --map --budget --planner --leaf-value {SETTINGS} --jobs --scheduler",
    "bench": "--agents --problems --max-calls --instances --quick --out --against --seed --agent-arg -a --jobs --scheduler --json",
    "report": "",
    "reproduce": "--out --quick --seed --jobs --scheduler",
    "tune": f"--criterion --tolerance --misstep --episodes --seed --map {SETTINGS} --json",
    "bounds": "--rho --delta --budget --trials --seed --out",
    "map": "--draw --start --waypoints --generate --seed --size --count --density",
}


def test_the_public_names_and_flags_are_a_promise():
    names = "HOLOP OLOP OLTA OLUCT UCT GridMap Model Node Recorder ShapeMap bench generate_map load_map load_policy load_recording register_snapshot sweep"
    assert olta_gym.__all__ == names.split() and all(callable(getattr(olta_gym, name)) for name in olta_gym.__all__)
    assert criteria.__all__ == ["RDV", "SDM", "SDSD", "SDV", "Auto", "Criterion", "Periodic", "Plain", "Wasserstein"]
    commands = typer.main.get_command(app).commands
    found = {
        name: [flag for one in command.params for flag in one.opts if flag[0] == "-"]
        for name, command in commands.items()
    }
    assert found == {name: flags.split() for name, flags in FLAGS.items()}


def test_help_loads_nothing_heavy():
    printed = python("-c", "import sys, olta_gym.cli; olta_gym.cli.main(['--help']); print(*sys.modules)")
    assert "reproduce" in printed and not {"numba", "pygame", "matplotlib"} & set(printed.split())


def test_json_is_one_object_alone():
    result = json.loads(
        python("-m", "olta_gym", "run", "TrackDiscrete", "--agent", "olta-plain", "--misstep", 0, "--json")
    )
    expected = {"steps": 2, "return": 1, "model_calls": pytest.approx(58, abs=3), "replan_rate": 0.5, "truncated": 0}
    assert {key: result[key] for key in expected} == expected


def test_keywords_reach_the_env_and_the_agent(olta):
    status, out, _ = olta(
        "run", "TrackDiscrete", "--agent", "oluct:3", "-e", "length=30", "-e", "max_episode_steps=5", "-a", "horizon=0"
    )
    assert (
        status == 0
        and "ran to the step limit 10 of 10" in (words := " ".join(out.split()))
        and "model calls 20" in words
    )


@pytest.mark.parametrize(
    "agent", ["olta", "olop", "uct", "olta-wasserstein", "olta-sdsd:1.5&rdv", "olta:0.8", "random"]
)
def test_agents_by_name(olta, agent):
    assert json.loads(olta("run", "TrackDiscrete", "--agent", agent, "--json")[1])["return"] == 1


def test_any_registered_id_runs_and_records(olta, tmp_path):
    assert olta("run", "FrozenLake-v1", "--budget", 10, "--episodes", 2, "--record", tmp_path / "a.olta")[0] == 0
    assert load_recording(tmp_path / "a.olta").frame(1, 0).shape == (256, 256, 3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run TrackDiscrete --misstep 10", "write 0.1"),
        ("run TrackContinuous -e noise=nan", "noise must be"),
        ("run TrackDiscrete --budget 0.5", "budget must be"),
        ("run TrackDiscrete -a discount=2", "discount must be"),
        ("run TrackDiscret", "did you mean 'TrackDiscrete'"),
        ("run TrackDiscrete --agent olta-sdds", "did you mean 'olta-sdsd'"),
        ("run TrackDiscrete -e lenght=3", "did you mean 'length'"),
        ("run TrackDiscrete -e length", "KEY=VALUE"),
        ("run TrackDiscrete --episodes x", "--episodes"),
        ("run TrackDiscrete --episodes 0", "episodes must be"),
        ("run TrackDiscrete --record no/such/a.olta", "cannot write"),
        ("run CartPole-v1 --misstep 0.1", "misstep"),
        ("run PTSPDiscrete --map none.map", "none.map"),
        ("run FrozenLake-v1 -e map_name=9x9", "9x9"),
        ("run TrackDiscrete --agent oluct:5 --budget 10", "has its budget"),
        ("run TrackDiscrete --agent random --budget 10", "takes no settings"),
        ("run TrackDiscrete -a seed=3", "use --seed"),
        ("sweep TrackDiscrete --agents oluct --planner uct --out none", "the study has none"),
        ("report none", "holds no study"),
        ("tune TrackDiscrete --criterion plain", "unknown criterion"),
        ("bounds --rho -1", "rho must be"),
        ("rnu", "rnu"),
    ],
)
def test_bad_input_is_one_line(olta, line, message):
    status, out, (error,) = olta(*line.split())
    assert status == 2 and not out and message in error


def test_tune_finds_a_threshold_within_the_tolerance(olta):
    result = json.loads(olta("tune", "TrackDiscrete", "--criterion", "sdsd", "--episodes", 1500, "--json")[1])
    assert (
        result["threshold"] < 5
        and result["loss_ratio"] < 1.05 + result["loss_ratio_ci95"]
        and result["calls_ratio"] < 0.8
    )


def test_bounds_and_maps(olta, tmp_path):
    assert "0.8250" in olta("bounds", "--trials", 3, "--out", tmp_path)[1] and (tmp_path / "bounds.svg").exists()
    assert (
        "9 × 9 grid, 2 waypoints"
        in olta(
            "map", tmp_path / "a.map", "--generate", "grid", "--size", 9, "--count", 2, "--draw", tmp_path / "a.png"
        )[1]
    )
    with Image.open(tmp_path / "a.png") as image:
        assert image.size == (608, 608)
    assert "exists" in olta("map", tmp_path / "a.map", "--generate", "maze")[2][0]
