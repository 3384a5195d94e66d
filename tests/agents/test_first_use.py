"""A newcomer's waits and mistakes get the words that help."""

import copy
import io
import os
import pickle
import pty
import re
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from helpers import wait_until

from olta_gym import OLTA, OLUCT, Node, Recorder, load_map, load_recording
from olta_gym.cli import main
from olta_gym.experiments import episodes
from olta_gym.messages import progress
from olta_gym.planners import account
from olta_gym.replay.board import Board


class Battery(gym.Env):
    """It ends its own episodes."""

    observation_space = Dict({"charge": Box(0, 9, (1,), float), "prices": Box(0, 9, (2,), float), "hour": Discrete(99)})
    action_space = Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.charge, self.hour, self.prices = 4.0, 0, np.ones(2)
        return self.look(), {}

    def look(self):
        return {"charge": np.array([self.charge]), "prices": self.prices.copy(), "hour": self.hour}

    def step(self, action):
        before, self.charge = self.charge, min(max(self.charge + action - 1, 0), 9)
        reward = (before - self.charge) * self.prices[0]
        self.hour, self.prices = self.hour + 1, np.array([self.prices[1], self.np_random.uniform(0, 9)])
        return self.look(), reward, False, self.hour >= 30, {}


def flat_search(search, state):
    root = Node()
    for action in search.legal(state) * 4:
        reached, reward, _ = search.step(state, action)
        root.child(action).add(reached, reward + search.evaluate(reached))
    return root


@pytest.mark.parametrize("planner", ["oluct", "uct", "olop", "graph", "beam", "cem", "rollout", flat_search])
def test_every_planner_tells_of_a_slow_decision_while_it_lasts_and_at_the_users_line(planner, monkeypatch):
    monkeypatch.setattr(account, "PATIENCE", 0.0)
    settings = {"planner": planner, "seed": 0} | ({"reward_range": (-9, 9)} if planner == "olop" else {})
    agent = OLTA(env := Battery(), **settings)
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="this decision has taken"):
        warnings.simplefilter("error")
        agent.act(env.reset(seed=0)[0])
    agent = OLTA(env, budget=4 if planner in ("oluct", "uct") else 200, **settings)
    with pytest.warns(UserWarning, match="this decision has taken") as caught:
        agent.act(env.reset(seed=0)[0])
    assert [one.filename for one in caught] == [__file__]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_progress_shows_a_long_decision_and_changes_nothing(stream, monkeypatch):
    def step(place, action, rng):
        calls.append(place)
        if len(calls) == 900:  # the second agent's decision lasts until it has shown some calls
            wait_until(lambda: re.search(r"step 1, [1-9]\d* model calls, \d+\.\d s", shown.getvalue()))
        return place + action, rng.random(), False

    monkeypatch.setattr(sys, "stderr", shown := stream())
    monkeypatch.setattr(progress, "_REFRESH_OF_A_LOG", 0.1)
    calls, settings = [], {"actions": 2, "planner": "beam", "max_calls": 500, "seed": 0}
    quiet, loud = OLTA(step, **settings), OLTA(step, progress=True, **settings)
    action = quiet.act(0)
    assert "step" not in shown.getvalue()
    assert loud.act(0) == action and loud.stats.model_calls == quiet.stats.model_calls
    counts = [int(one) for one in re.findall(r"step 1, (\d+) model calls", shown.getvalue())]
    assert counts == sorted(counts) and 0 < counts[-1] <= 500
    assert shown.getvalue().endswith(" \r" if stream is Terminal else "s\n")


def test_an_agent_that_shows_progress_pickles():
    agent = OLUCT(env := Battery(), max_calls=50, progress=True, seed=0)
    agent.act(env.reset(seed=0)[0])
    assert pickle.loads(pickle.dumps((env, agent)))[1].settings == agent.settings


def test_the_commands_bar_moves_during_a_decision():
    reader, writer = pty.openpty()
    endless = "run CartPole-v1 --agent oluct:1000000 -a horizon=1000000 --episodes 1"
    variables = {**os.environ, "TERM": "xterm", "COLUMNS": "80"}
    with subprocess.Popen([sys.executable, "-m", "olta_gym", *endless.split()], env=variables, stderr=writer) as run:
        os.close(writer)
        shown = b""
        try:
            while len(set(re.findall(rb"step 1, ([\d,]+) model calls, ", shown))) < 3:
                shown += os.read(reader, 4096)  # this raises if the command has ended
        finally:
            run.kill()
            os.close(reader)
    assert b"CartPole-v1" in shown


MAZE = ["#######", "#S    #", "# ### #", "#    C#", "#######"]


def maze_with(path, at, line, replaces=True):
    path.write_text("\n".join([*MAZE[:at], line, *MAZE[at + replaces :]]) + "\n")
    return path


@pytest.mark.parametrize(
    ("at", "row"),
    [(2, "# ##x #"), (1, "#s    #"), (3, "#    c#"), (0, "###1###"), (4, "######,"), (2, "# ### #  the wall")],
)
def test_a_row_with_a_slip_is_refused_by_its_number(at, row, tmp_path):
    with pytest.raises(ValueError, match=f"line {at + 1}: this looks like a row"):
        load_map(maze_with(tmp_path / "maze.map", at, row))


@pytest.mark.parametrize(("at", "line"), [(2, "# ##x  #"), (2, "#xxxxx#"), (0, "tteeoww"), (0, "# map #")])
def test_a_line_that_may_be_a_row_gets_a_warning(at, line, tmp_path):
    with pytest.warns(UserWarning, match=f"line {at + 1}: this line is read as text"):
        assert load_map(maze_with(tmp_path / "maze.map", at, line, False)).walls.shape == (7, 5)


def test_a_title_of_grid_letters_is_named(tmp_path):
    for title in ("TEST", "# GO WEST", "# TEST"):
        with pytest.raises(ValueError, match="line 1: .* is made of a grid's letters"):
            load_map(maze_with(tmp_path / "maze.map", 0, title, False))
    with pytest.raises(ValueError, match="line 1: .*title"):
        load_map(maze_with(tmp_path / "maze.map", 0, "GO TO E", False))
    with pytest.warns(UserWarning, match="line 1: .* is read as a row"):
        load_map(maze_with(tmp_path / "maze.map", 0, "# TOTEG", False))


@pytest.mark.parametrize("line", ["# a maze of my own", "# v2", "# Title", "My first maze", "# ------------------"])
def test_plain_text_is_left_out_in_silence(line, tmp_path):
    assert load_map(maze_with(tmp_path / "maze.map", 0, line, False)).walls.shape == (7, 5)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
@pytest.mark.parametrize(
    "make", [Battery, lambda: gym.wrappers.TimeLimit(Battery(), 20), lambda: gym.make("Acrobot-v1")]
)
@pytest.mark.parametrize("steps", [0, 7])
def test_an_agent_copied_without_its_env_is_refused_and_with_it_plays(duplicate, make, steps):
    def play(env, agent, obs, count):
        for _ in range(count):
            obs = env.step(agent.act(obs))[0]
        return obs

    agent = OLTA(env := make(), max_calls=30, seed=0)
    obs = play(env, agent, env.reset(seed=0)[0], steps)
    alone, pair = duplicate(agent), duplicate((env, agent))
    with pytest.raises(ValueError, match=r"pickled or copied.*\(env, agent\)"):
        play(env, alone, obs, 2)
    play(*pair, obs, 4)
    assert pair[1].stats.decisions == steps + 4


def test_only_an_env_that_goes_on_and_on_is_said_to_have_no_limit(monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        battery = Battery()
        assert episodes.play(battery, OLTA(battery, max_calls=20, seed=0), 0).steps == 30
    monkeypatch.setattr(episodes, "_LONG_EPISODE", 20)
    with pytest.warns(UserWarning, match="has no step limit"):
        episodes.play(gym.make("CliffWalking-v1").unwrapped, Dawdler(), 0)


class Dawdler:
    def __init__(self):
        self.actions = iter([3] * 30 + [0] + [1] * 11 + [2])

    def act(self, obs):
        return next(self.actions)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("Cell-v0", "write cells:Cell-v0"),
        ("Cell", "write cells:Cell-v0"),
        ("cells.py", "write cells:Cell-v0"),
        ("Nowhere-v0", "MODULE:ID"),
        ("CartPole-v1 --time-limit 0.1", "-a time_limit="),
        ("CartPole-v1 --max_calls=9", "-a max_calls="),
        ("CartPole-v1 --max-episode-steps 9", "-e max_episode_steps="),
        ("CartPole-v1 -e max_calls=9", "-a max_calls=9"),
        ("TrackDiscrete -e time_limit=1", "-a time_limit=1"),
        ("Pendulum-v1 -a g=9", "-e g="),
        ("Pendulum-v1 --agent olta-cem", "--planner cem"),
        ("Pendulum-v1 --planner sdsd", 'criterion="sdsd"'),
        ("Pendulum-v1 -a criterion=CEM", 'planner="cem"'),
        ("TrackDiscrete --record run.GIF", "olta replay run.olta --export run.gif"),
    ],
)
def test_a_first_mistake_gets_the_right_hint(line, hint, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cells.py").write_text('import gymnasium as gym\ngym.register(id="Cell-v0", entry_point=None)')
    assert main(["run", *line.split()]) == 2 and hint in capsys.readouterr().err
    assert os.listdir() == ["cells.py"]


@pytest.mark.slow
def test_a_recording_of_a_graph_on_our_maze_opens(tmp_path):
    agent = OLTA(env := gym.make("olta_gym/PTSPDiscrete-v0"), planner="graph", seed=0)
    with Recorder(env, agent, tmp_path / "run.olta") as recorder:
        episodes.play(recorder, agent, 0)
    steps = load_recording(tmp_path / "run.olta").episodes[0].steps
    assert max(step.branches[:, 2].max() for step in steps) == 1


def test_a_replay_names_a_dicts_numbers_and_marks_the_checks(tmp_path):
    agent = OLTA(env := Battery(), planner="rollout", budget=14_000, seed=0)
    episodes.play(env, agent, 1)  # in which its policy earns the trust to play for free
    with Recorder(env, agent, tmp_path / "run.olta") as recorder:
        episodes.play(recorder, agent, 0)
    recording = load_recording(tmp_path / "run.olta")
    steps, charts = recording.episodes[0].steps, Board([recording], 0, (1100, 900)).columns[0][0].charts
    shown = {curve.label: curve.values for curve, _ in charts}
    assert list(shown) == ["reward", "action", "charge", "hour", "prices[0]", "prices[1]"]
    assert shown["hour"].tolist() == list(range(31)) and (shown["prices[0]"][1:] == shown["prices[1]"][:-1]).all()
    checked = [step for step in steps if step.reused and step.model_calls]
    assert checked and all(step.check == ("holds" in step.sketch.title) for step in checked)
    assert all(step.check is None for step in steps if not step.model_calls)
