"""Every space as an observation, every finite one as actions, and masks in all their forms."""

import threading

import gymnasium as gym
import numba
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from helpers import Game, make, trace

from olta_gym import OLTA, OLUCT, Model
from olta_gym.adapters.features import equal, flatten
from olta_gym.agents.criteria import SDV
from olta_gym.experiments.names import make_agent

D = spaces.Discrete
FINITE = {
    "discrete": (D(3, start=-1), 3),
    "grid of parts": (spaces.MultiDiscrete([[2, 1], [3, 2]]), 12),
    "binary": (spaces.MultiBinary([2, 2]), 16),
    "integer box": (spaces.Box(-1, 1, (2,), np.int32), 9),
    "tuple": (spaces.Tuple([D(3), spaces.MultiBinary(2)]), 12),
    "flat tuple": (spaces.Tuple([D(3), D(2)]), 6),
    "dict": (spaces.Dict(a=D(2), b=spaces.Tuple([D(2), spaces.MultiDiscrete([2, 2])])), 16),
    "one of": (spaces.OneOf([D(2), spaces.MultiBinary(2)]), 6),
    "text": (spaces.Text(2, charset="ab"), 6),
}
ENDLESS = {
    "scalar box": spaces.Box(0, 1, ()),
    "graph": spaces.Graph(spaces.Box(0, 1, (2,)), D(3)),
    "bare graph": spaces.Graph(D(3), None),
    "sequence": spaces.Sequence(spaces.Dict(a=D(2), b=spaces.Box(0, 1, (2,)))),
    "stacked": spaces.Sequence(spaces.Box(0, 1, (2,)), stack=True),
    "one of boxes": spaces.OneOf([D(5), spaces.Box(0, 1, (3,))]),
}


class Sampler(gym.Env):
    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert action in self.action_space
        return self.observation_space.sample(), float(flatten(action).sum()), False, False, {}


@pytest.mark.parametrize("name", [*FINITE, *ENDLESS])
@pytest.mark.parametrize(("criterion", "planner"), [("auto", None), ("auto", "oluct"), ("sdsd & sdm & sdv", "uct")])
def test_every_space_is_an_observation(name, criterion, planner):
    env = Sampler(ENDLESS[name] if name in ENDLESS else FINITE[name][0], D(2))
    agent = OLTA(env, criterion, planner=planner, max_calls=150, horizon=1, discount=0.1, seed=0)
    obs, _ = env.reset(seed=0)
    for _ in range(4):
        assert agent.predict(obs)[0] == 1
        assert all(np.isfinite(flatten(state)).all() for state in agent.tree.child(1).states)
        obs = env.step(1)[0]


@pytest.mark.parametrize("name", FINITE)
def test_every_finite_space_is_actions(name):
    space, count = FINITE[name]
    env = Sampler(D(1), space)
    agent = OLUCT(env, budget=2 * count, horizon=0, discount=0, seed=0)
    action = agent.act(env.reset()[0])
    actions = agent.tree.actions
    assert len(actions) == count and sum(equal(one, other) for one in actions for other in actions) == count
    assert flatten(action).sum() == max(flatten(one).sum() for one in actions)
    space.seed(0)
    for _ in range(10):
        drawn = space.sample()
        assert agent.tree.child(drawn).returns[0] == flatten(drawn).sum()


def test_a_huge_space_that_cannot_be_searched_is_refused_at_once():
    with pytest.raises(ValueError, match="at most 65,536"):
        OLTA(Sampler(D(1), spaces.Box(0, 2**40, (10**5,), np.int64)), seed=0)
    for space in (spaces.Text(10**6), D(5000), spaces.Tuple([D(99)] * 99)):
        with pytest.raises(ValueError, match="more than 4,096|use holop or cem"):
            OLUCT(Sampler(D(1), space), seed=0)


def test_clip_action_plans_within_the_inner_bounds():
    env = wrappers.NormalizeObservation(wrappers.ClipAction(gym.make("Pendulum-v1")))
    agent = OLTA(env, max_calls=100, seed=0)
    assert abs(agent.act(env.reset(seed=0)[0])) <= 2
    assert abs(agent.act(env.step(np.float32([7]))[0], last_action=[7])) <= 2


def ones(*flags):
    return np.array(flags, np.int8)


@pytest.mark.parametrize("source", ["method", "info", "obs"])
@pytest.mark.parametrize(
    ("space", "mask", "best"),
    [
        (D(3), np.array([True, True, False]), [1]),
        (spaces.MultiDiscrete([2, 2]), ones(1, 0, 1, 1), [0, 1]),
        (spaces.MultiDiscrete([2, 2]), np.array([[1, 0], [1, 1]]), [0, 1]),
        (spaces.MultiDiscrete([2, 3]), (ones(1, 1), ones(1, 1, 0)), [1, 1]),
        (spaces.MultiDiscrete([2, 3]), ones(1, 1, 1, 1, 0, 0), [0, 2]),  # one flag for each action
        (spaces.MultiBinary(2), [1, 0, 1, 1], [0, 1]),
        (spaces.MultiBinary(3), ones(2, 0, 1), [1, 0, 1]),
        (spaces.Tuple([D(2), D(2)]), (ones(1, 0), None), [0, 1]),
        (spaces.Dict(a=D(3), b=D(2)), {"b": ones(1, 0), "a": ones(1, 1, 0)}, [1, 0]),
        (spaces.OneOf([D(2), D(3)]), (ones(1, 1), ones(1, 1, 0)), [1, 1]),
    ],
)
def test_no_masked_action_is_played_or_simulated(space, mask, best, source):
    spy = threading.local()  # a twin would have its own copy of a list
    tried = spy.sums = []

    class Masked(Sampler):
        def reset(self, *, seed=None, options=None):
            return {"action_mask": mask} if source == "obs" else 0, {"action_mask": mask} if source == "info" else {}

        def step(self, action):
            spy.sums.append(flatten(action).sum())
            return self.reset()[0], flatten(action).sum(), False, False, self.reset()[1]

    if source == "method":
        Masked.action_masks = lambda env: mask
    env = Masked(spaces.Dict(action_mask=spaces.MultiBinary(1)) if source == "obs" else D(1), space)
    assert flatten(OLUCT(env, budget=40, horizon=2, discount=0, seed=0).act(*env.reset())).tolist() == best
    chance = make_agent("random", env, {})
    assert max(flatten(chance.act(*env.reset())).sum() for _ in range(99)) == max(tried) == sum(best)


def test_trial_runs_on_taxi_keep_to_its_mask(monkeypatch):
    kind = type(gym.make(max(one for one in gym.registry if one.startswith("Taxi"))).unwrapped)
    step, legal = kind.step, []
    monkeypatch.setattr(kind, "step", lambda env, a: (legal.append(env.action_mask(env.s)[a]), step(env, a))[1])
    env = kind()
    for seed in range(20):
        OLUCT(env, budget=3, horizon=1, seed=0).act(env.reset(seed=seed)[0])
    assert all(legal) and len(legal) > 200


def test_a_mask_that_is_made_above_renamed_actions_holds():
    class Masking(gym.Wrapper):
        def step(self, action):
            assert action != 0
            return *self.env.step(action)[:4], {"action_mask": [0, 1, 1]}

    env = Masking(wrappers.TransformAction(Game(), lambda action: 2 - action, D(3)))
    assert OLUCT(env, budget=9, horizon=2, discount=0, seed=0).act(env.reset()[0], {"action_mask": [0, 1, 1]}) == 1


def dead_end(x, move, rng):
    if x < 0:
        raise ValueError("no move is legal here")
    return x + 2.0 * move - 1.0, 1.5 - move, False


@pytest.mark.parametrize("kind", ["function", "compiled", "env"])
@pytest.mark.parametrize("planner", [None, "oluct", "uct"])
@pytest.mark.slow
def test_a_simulated_dead_end_ends_the_simulation(kind, planner):
    class Walk(Game):
        def step(self, action):
            self.x, reward, _ = dead_end(self.x, action, None)
            return self.x, reward, False, False, {}

        def action_masks(self):
            return [self.x[0] >= 0] * 2

    env = Walk() if kind == "env" else Model(dead_end, 2, mask=lambda x: (x >= 0, x >= 0), compiled=kind == "compiled")
    policy = {"rollout_policy": numba.njit(lambda x: 1)} if planner else {}
    agent = OLTA(env, planner=planner, max_calls=500, horizon=9, seed=0, **policy)
    assert agent.act(env.reset()[0] if kind == "env" else 0.0) == 1 and agent.tree.values[0] == 1.5
    if kind == "env":
        env.step(0)
    with pytest.raises(ValueError, match="allows no action"):
        agent.act(env.x if kind == "env" else -1.0)


@pytest.mark.parametrize("scalar", [np.bool_, np.uint8, np.int64, np.float16, np.float32, np.longdouble])
def test_hooks_may_return_any_numpy_scalar(scalar):
    def played(one, true):
        hooks = dict.fromkeys(["rollout_policy", "leaf_value", "features"], lambda obs: one)
        agent = OLTA(env, SDV() & (lambda tree, obs: true), budget=9, horizon=2, seed=0, **hooks)
        return trace(env, agent, 4), agent.stats.replans

    env = make("TrackContinuous")
    assert played(scalar(1), scalar(1)) == played(1, True)


@pytest.mark.parametrize("scalar", [np.bool_, np.uint8, np.float32])
@pytest.mark.slow
def test_compiled_hooks_too(scalar):
    hook = numba.njit(lambda obs: scalar(1))
    agent = OLUCT(make("TrackContinuous", misstep=0), budget=2, horizon=1, rollout_policy=hook, leaf_value=hook, seed=0)
    agent.act([25.0])
    assert agent.tree.values == pytest.approx([0.81, 0.81])


def distance_from(best):
    return lambda action: -abs(flatten(action) - flatten(best)).sum()


@pytest.mark.parametrize(
    ("space", "best"),
    [
        (spaces.Box(-5, 200, (3,), np.int16), np.array([-5, 61, 200])),
        (spaces.MultiDiscrete([40] * 4, start=[1] * 4), np.array([1, 9, 22, 40])),
        (spaces.Tuple([spaces.Discrete(4, start=2), spaces.Box(-1, 1, (2,))]), (4, np.array([0.5, -0.2]))),
        (
            spaces.Dict(on=spaces.MultiBinary(2), rest=spaces.Dict(x=spaces.Box(0, 1))),
            {"on": [1, 0], "rest": {"x": 0.3}},
        ),
    ],
)
def test_a_large_or_mixed_space_is_searched_among_its_members(space, best):
    def step(clock, action, rng):
        assert space.contains(action)
        return clock + 1, distance_from(best)(action), True

    agent = OLTA(Model(step, space), max_calls=3000, seed=0)
    action = agent.act(0)
    assert space.contains(action) and distance_from(best)(action) > -0.02 * abs(flatten(best)).sum()
    assert space.contains(agent.act(0, last_action=action))


@pytest.mark.parametrize("source", ["method", "info"])
def test_a_mask_by_parts_holds_in_a_space_too_large_to_list(source):
    class Dials(Game):
        action_space = spaces.MultiDiscrete([20] * 4)

        def flags(self):
            return np.arange(80) % 20 % 3 == self.x[0] % 3

        def reset(self, **arguments):
            return super().reset(**arguments)[0], {"action_mask": self.flags()} if source == "info" else {}

        def step(self, action):
            assert self.flags()[action].all()
            return *super().step(action.sum())[:4], {"action_mask": self.flags()} if source == "info" else {}

    if source == "method":
        Dials.action_masks = Dials.flags
    played = trace(env := Dials(), OLTA(env, horizon=2, max_calls=1500, seed=0), 3)
    assert [action for action, _ in played] == [[18] * 4, [19] * 4, [17] * 4]
