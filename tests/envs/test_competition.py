"""The competition's ship, and the beam that flies it."""

import itertools
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import is_compiled, make

from olta_gym import OLTA, GridMap, ShapeMap, load_recording
from olta_gym.envs.flight import _short_tours
from olta_gym.envs.maps.lattice import grid_lattice
from olta_gym.experiments.episodes import play

COAST, LEFT, RIGHT, THRUST = range(4)


def room(width=120, height=90, start=(20, 20), waypoints=((100, 70),), walls=()):
    solid = np.zeros((width, height), bool)
    for left, bottom, right, top in walls:
        solid[left:right, bottom:top] = True
    return GridMap(solid, start, waypoints)


def ship(layout, **settings):
    env = make("PTSPCompetition", map=layout, **settings)
    env.reset(seed=0)
    return env


class PlainShip:
    """The rules once more, in the competition's own terms: complex numbers, with y pointing down."""

    def __init__(self, layout):
        self.rows = layout.text().splitlines()[4:]
        marks = [(mark, complex(x, y)) for y, row in enumerate(self.rows) for x, mark in enumerate(row)]
        self.left = [point for mark, point in marks if mark == "C"]
        self.position, self.velocity, self.turns = next(point for mark, point in marks if mark == "S"), 0j, 0

    def mark(self, x, y):
        return self.rows[y][x] if 0 <= y < len(self.rows) and 0 <= x < len(self.rows[0]) else None

    def step(self, action):
        self.turns += [0, -1, 1][action % 3]
        velocity = 0.99 * (self.velocity + (action >= 3) * 0.025 * -1j * np.exp(1j * np.pi / 60 * self.turns))
        for probe in -1j * np.exp(1j * np.pi / 8 * np.arange(16)):
            point = self.position + velocity + 4.5 * probe
            x, y = math.floor(point.real + 0.5), math.floor(point.imag + 0.5)
            if (
                self.mark(x, y) in ("@", None) and (probe / velocity * abs(velocity)).real > 0.5 + 1e-12
                if velocity
                else False
            ):
                upright, level = (
                    sum(self.mark(x + s * i, y + s * j) == "@" for s in (-1, 1)) for i, j in [(0, 1), (1, 0)]
                )
                self.velocity = self.velocity.conjugate() * (-0.25 if not self.mark(x, y) or upright > level else 0.25)
                crashed = True
                break
        else:
            self.position, self.velocity, crashed = self.position + velocity, velocity, False
        before, self.left = self.left, [point for point in self.left if abs(point - self.position) >= 7]
        return len(before) - len(self.left), crashed


def test_the_rules_agree_with_a_plain_statement_of_them():
    rng = np.random.default_rng(0)
    targets = list(itertools.product(range(8, 80, 16), range(9, 60, 14)))
    layout = room(80, 60, (14, 14), targets, walls=[(30, 0, 33, 30), (50, 40, 70, 41), (10, 42, 20, 48)])
    crashes = visits = 0
    for _ in range(4):
        env, plain = ship(layout), PlainShip(layout)
        for action in [4, *np.repeat(rng.choice(6, 60, p=[0.05, 0.05, 0.05, 0.45, 0.2, 0.2]), 15).tolist()]:
            obs, reward, _, _, info = env.step(action)
            assert (reward, info["crashed"]) == plain.step(action)
            expected = [plain.position.real, 59 - plain.position.imag, plain.velocity.real, -plain.velocity.imag]
            assert obs[[0, 1, 3, 4]] == pytest.approx(expected, abs=1e-9)
            assert np.exp(1j * obs[2]) == pytest.approx(1j * np.exp(-1j * np.pi / 60 * plain.turns))
            crashes, visits = crashes + info["crashed"], visits + reward
    assert crashes > 50 and visits > 10


def test_thrust_follows_its_closed_form_and_left_is_the_pilots():
    env = ship(room(height=400))
    for _ in range(100):
        obs = env.step(THRUST)[0]
    speeds = 2.475 * (1 - 0.99 ** np.arange(1, 101))
    assert obs[0] == 20 and obs[[1, 2, 3, 4]] == pytest.approx([20 + speeds.sum(), math.pi / 2, 0, speeds[-1]])
    assert env.step(LEFT)[0][2] == pytest.approx(math.pi / 2 + math.pi / 60)


@pytest.mark.parametrize(("count", "patience"), [(1, 1000), (30, 700), (40, 550), (50, 400)])
def test_a_game_is_cut_when_no_waypoint_comes(count, patience):
    layout = room(waypoints=[(20, 24), *((50 + at, 80) for at in range(max(count - 1, 1)))])
    envs = gym.make_vec("olta_gym/PTSPCompetition-v0", 2, map=layout)
    envs.reset(seed=0)
    env = ship(layout)
    ends = [
        (env.step(COAST)[3], envs.step([COAST] * 2)[3][1]) for _ in range(patience + 1)
    ]  # the first tick visits one
    assert ends == [(False, False)] * patience + [(True, True)]


def test_it_is_an_env_like_the_others():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make("PTSPCompetition").unwrapped)
    native, plain = (
        gym.make_vec("olta_gym/PTSPCompetition-v0", 3, vectorization_mode=mode, map=room())
        for mode in ("vector_entry_point", "sync")
    )
    assert np.array_equal(native.reset(seed=0)[0], plain.reset(seed=0)[0])
    for actions in np.random.default_rng(0).integers(6, size=(40, 3)).repeat(8, axis=0):
        assert np.array_equal(native.step(actions)[0], plain.step(actions)[0])
    env = ship(room(), misstep=0.3)
    assert np.mean([env.step(COAST)[4]["misstepped"] for _ in range(900)]) == pytest.approx(0.3, abs=0.05)


def test_straight_distances_are_euclids():
    sources = np.zeros((80, 80), bool)
    sources[10, 20] = True
    field = grid_lattice(np.zeros((80, 80), bool), 1.0).distances(sources, straight=True)
    assert abs(field - np.hypot(*np.indices((80, 80)) - np.array([10, 20])[:, None, None])).max() < 1.6


def test_the_short_tours_are_the_shortest():
    rng = np.random.default_rng(0)
    firsts, between = rng.random(5), rng.random((5, 5))

    def length(order):
        return firsts[order[0]] + between[order[:-1], order[1:]].sum()

    assert _short_tours(firsts, between).tolist() == sorted(map(list, itertools.permutations(range(5))), key=length)


def test_a_straight_flight_takes_the_least_ticks_that_thrust_allows():
    env = ship(room(height=300, waypoints=[(20, 250)]))
    agent = OLTA(env, budget=400_000, seed=0)
    flown = np.cumsum(2.475 * (1 - 0.99 ** np.arange(1, 400)))
    assert play(env, agent, 0).steps == 1 + np.argmax(flown > 230 - 7)
    assert (agent.settings.planner, agent.settings.leaf_value, is_compiled(agent)) == ("beam", "route", True)
    assert agent.stats.decisions - agent.stats.free_decisions == 1 and agent.stats.model_calls <= 400_000


def test_the_order_is_chosen_by_flying_it():
    """The shortest tour goes first to the waypoint that lies behind the moving ship."""
    env = ship(room(60, 400, (30, 100), [(30, 75), (30, 150)]))
    obs, _ = env.reset(options={"state": [30, 100, math.pi / 2, 0, 2.0, 0, 0]})
    agent = OLTA(env, budget=2_000_000, seed=0)
    while not obs[5:].any():
        obs = env.step(agent.act(obs))[0]
    assert obs[5:].tolist() == [0, 1]


MAZE = room(160, 120, (20, 20), [(20, 100), (140, 20), (140, 100)], walls=[(60, 0, 64, 80), (100, 40, 104, 120)])


@pytest.mark.parametrize("settings", [{}, {"max_calls": 60_000}, {"criterion": "periodic:15"}])
def test_with_missteps_it_finishes_and_most_decisions_are_free(settings):
    calm, shaky = ship(MAZE), ship(MAZE, misstep=0.05)
    least = play(calm, OLTA(calm, budget=2_000_000, seed=0), 0).steps
    episode = play(shaky, OLTA(shaky, **settings, seed=0), 0)
    assert episode.total_reward == 3 and episode.steps < 1.5 * least and episode.free_decisions > 0.85 * episode.steps


def test_the_command_plays_records_and_sweeps_it(olta, tmp_path):
    room().save(path := tmp_path / "room.map")
    given = ["PTSPCompetition", "--map", path, "--budget", 30_000, "--episodes", 1]
    assert olta("run", *given, "--start", "90,20", "--waypoints", "30,60", "--record", tmp_path / "a.olta")[0] == 0
    recording = load_recording(tmp_path / "a.olta")
    assert recording.episodes[0].terminated and recording.episodes[0].steps[0].state[:2].tolist() == [90, 20]
    recording.export(tmp_path / "a.png")
    status, out, _ = olta("sweep", *given, "--jobs", 1, "--out", tmp_path / "study")
    assert status == 0 and "÷ BEAM" in out


def test_bad_input():
    with pytest.raises(ValueError, match="needs a grid"):
        ship(ShapeMap((2, 2), (1, 1), [(1.5, 1.5)]))
    with pytest.warns(UserWarning, match=r"may not fit on the way to the waypoint \(100, 70\)"):
        OLTA(ship(room(walls=[(60, 0, 64, 40), (60, 45, 64, 90)])), seed=0)
    env = ship(room())
    for state, message in [
        ([200, 5, 0, 0, 0, 0], "off the map"),
        ([5, 5, 0, 2, 2, 0], "speed of at most"),
        ([5, 5, 0.01, 0, 0, 0], "multiple of π/60"),
    ]:
        with pytest.raises(ValueError, match=message):
            env.reset(options={"state": state})
