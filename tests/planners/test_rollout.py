"""The rollout planner, against value iteration and enumeration, and its policy's file."""

import json
import os
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import DATA, Game, trace

from olta_gym import OLTA, Model, load_policy
from olta_gym.agents.agent import insides
from olta_gym.experiments.episodes import play
from olta_gym.policy.network import Network

STATES, ACTIONS, DISCOUNT = 8, 3, 0.9


def random_mdp(seed):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.full(STATES, 0.3), (STATES, ACTIONS)), rng.random((STATES, ACTIONS))


@pytest.mark.parametrize("seed", range(2))
def test_on_a_random_mdp_the_policy_is_within_3_percent_of_value_iteration(seed):
    chances, rewards = random_mdp(seed)

    def step(states, actions, rng):
        edges = chances[states, actions].cumsum(axis=1)[:, :-1]
        return (rng.random((len(states), 1)) > edges).sum(axis=1), rewards[states, actions], np.zeros(len(states), bool)

    agent = OLTA(Model(step, ACTIONS, batched=True), planner="rollout", budget=7000, discount=DISCOUNT, seed=seed)
    agent.act(0)
    chosen, best = (np.arange(STATES), [agent.policy(state) for state in range(STATES)]), np.zeros(STATES)
    for _ in range(300):
        best = (rewards + DISCOUNT * chances @ best).max(axis=1)
    assert np.linalg.solve(np.eye(STATES) - DISCOUNT * chances[chosen], rewards[chosen]).mean() > 0.97 * best.mean()


def test_the_networks_gradient_is_that_of_finite_differences():
    rng, network, gradient = np.random.default_rng(0), Network(5, 3), Network(5, 3)
    network.weights[:] = rng.normal(0, 0.2, len(network.weights))
    inputs, errors = rng.normal(size=(7, 5)).astype(np.float32), rng.normal(size=(7, 3)).astype(np.float32)
    network.backpropagate(network.activations(inputs), errors, gradient)
    direction = rng.normal(0, 1e-4, len(network.weights)).astype(np.float32)
    ahead, behind = (Network(5, 3, network.weights + sign * direction)(inputs) for sign in (1, -1))
    assert ((ahead - behind) * errors).sum() / 2 == pytest.approx(gradient.weights @ direction, rel=0.03)


class Dial(Game):
    """It pays for naming the third in which a noisy number lies, in large units. With `ODD` set, the next third."""

    action_space = spaces.Discrete(3)

    def reset(self, **arguments):
        super().reset(**arguments)
        self.x = np.array([5e4])
        return self.x, {}

    def step(self, action):
        reward = 1e6 * (action == (self.x[0] // 1e5 + self.bias + int(os.environ.get("ODD", "0"))) % 3)
        self.x = 1e5 * (self.np_random.integers(3) + self.np_random.uniform(0.3, 0.7, 1))
        return self.x, reward + 1e6 * self.np_random.normal(), False, False, {}

    bias = 0


def dial(**settings):
    env = gym.wrappers.TimeLimit(Dial(), 20)
    return env, OLTA(env, **{"planner": "rollout", "budget": 4000, "seed": 0} | settings)


def answers(policy):
    return [policy(np.array([x])) for x in (5e4, 15e4, 25e4)]


def test_later_episodes_are_mostly_free_and_the_choice_finds_the_planner():
    env, agent = dial()
    assert agent.policy is None
    trace(env, agent, 100)
    assert answers(agent.policy) == [0, 1, 2] and agent.stats.free_decisions >= 75
    chooser = OLTA(env, max_calls=300, seed=0)
    trace(env, chooser, 2)
    assert chooser.settings.planner == "rollout"


@pytest.mark.parametrize("how", ["an attribute", "no attribute"])
def test_a_change_of_the_rewards_is_noticed_and_learned(how, monkeypatch):
    env, agent = dial()
    env.unwrapped.bias = 0
    trace(env, agent, 40)
    if how == "an attribute":
        env.unwrapped.bias = 1
    else:
        monkeypatch.setenv("ODD", "1")
    trace(env, agent, 40)
    assert answers(agent.policy) == [1, 2, 0]


@pytest.mark.parametrize("seed", range(3))
def test_a_hidden_change_that_few_steps_show_is_noticed(seed):
    fine = [0.0]

    def step(states, actions, rng):
        rewards = (actions == (states > 0.5)) - fine[0] * (rng.random(len(states)) < 0.05)
        return rng.random(len(states)), rewards, np.zeros(len(states), bool)

    agent, rng = OLTA(Model(step, 2, batched=True), planner="rollout", budget=2000, seed=seed), np.random.default_rng(0)
    planner = insides(agent).planner
    for state in rng.random(200):
        agent.act(state)
    fine[0], memory = 5.0, planner.training.learner.memory
    for state in rng.random(200):
        agent.act(state)
    assert planner.training.learner.memory is not memory


def share_right(played):
    return np.mean([played[at][0] == played[at - 1][1][0] // 1e5 for at in range(1, len(played)) if at % 20])


def test_it_improves_on_the_users_policy_and_a_saved_one_can_be_that(tmp_path):
    env, agent = dial(rollout_policy=lambda obs: min(int(obs[0] // 1e5), 1))
    assert share_right(trace(env, agent, 60)) > 0.9  # the user's gets two in three
    agent.policy.save(tmp_path / "dial")
    env, second = dial(rollout_policy=load_policy(tmp_path / "dial"), max_calls=3)
    assert share_right(trace(env, second, 20)) > 0.9


@pytest.mark.slow
def test_it_plays_by_the_steps_left():
    class Orchard(Game):
        def step(self, harvests):
            reward, self.x = harvests * 1.3 ** self.x[0], self.x + 1 - harvests
            return self.x, reward + 0.1 * self.np_random.normal(), False, False, {}

    env = gym.wrappers.TimeLimit(Orchard(), 9)
    played = [action for action, _ in trace(env, OLTA(env, planner="rollout", budget=21_000, seed=0), 18)[9:]]
    earned = sum(action * 1.3 ** played[:step].count(0) for step, action in enumerate(played))
    assert earned >= 0.96 * max((9 - sown) * 1.3**sown for sown in range(9))


MIXED = spaces.Dict(gear=spaces.Discrete(2), push=spaces.Box(-2, 2))


@pytest.mark.parametrize("actions", [MIXED, [("a", 1), {"b": np.ones(2, np.int8)}], spaces.MultiDiscrete([2, 2])])
def test_a_saved_policy_gives_the_same_actions_in_the_same_types(actions, tmp_path):
    def step(x, action, rng):
        push = action["push"][0] if actions is MIXED else len(repr(action)) % 3
        return rng.uniform(-1, 1), -((push - x) ** 2), False

    agent = OLTA(Model(step, actions), planner="rollout", budget=6000, seed=0)
    agent.act(0.0)
    agent.policy.save(path := tmp_path / "policy")
    for x in (-0.7, 0.0, 0.7):
        assert repr(load_policy(path)(x)) == repr(agent.policy(x))
        assert actions is not MIXED or abs(agent.policy(x)["push"][0] - x) < 0.3


@pytest.mark.parametrize("name", ["dial.policy", "dial-v2.policy"])
def test_each_version_of_the_file_opens(name):
    assert answers(load_policy(DATA / name)) == [0, 1, 2]


def test_it_learns_a_fine_pattern_in_continuous_observations():
    def colour(places):
        return (np.floor(5 * places).sum(axis=-1) % 2).astype(int)

    def step(places, actions, rng):
        return rng.random(places.shape), 1.0 * (actions == colour(places)), np.zeros(len(places), bool)

    agent = OLTA(Model(step, 2, batched=True), planner="rollout", budget=7000, seed=0)
    agent.act(np.zeros(2))
    squares = (np.indices((5, 5)).reshape(2, -1).T + 0.5) / 5
    assert np.mean([agent.policy(square) == colour(square) for square in squares]) > 0.9


def test_bad_files_and_observations_are_named_and_a_failed_save_loses_nothing(tmp_path, monkeypatch):
    whole, path = (DATA / "dial.policy").read_bytes(), tmp_path / "file"

    def altered(name, change):
        with zipfile.ZipFile(DATA / "dial.policy") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
            for member in old.namelist():
                new.writestr(member, change(old.read(member)) if member == name else old.read(member))
        return (tmp_path / "new").read_bytes()

    for contents, cause in [
        (whole[:-99], "cut short"),
        (b"hello", "not a policy file"),
        (next(DATA.glob("*.olta")).read_bytes(), "not a policy file"),
        (altered("policy.json", lambda text: json.dumps(json.loads(text) | {"version": 3})), "version 3.*upgrade"),
        (altered("weights", lambda data: data[:-4]), "weights"),
        (altered("step_columns", lambda data: np.array([9]).tobytes()), "do not fit"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(ValueError, match=cause):
            load_policy(path)
    path.write_bytes(whole)
    policy = load_policy(path)
    with pytest.raises(ValueError, match="obs must have 1 numbers"):
        policy(np.zeros(2))
    assert policy(np.array([5e4]), mask=[0, 1, 0]) == 1
    monkeypatch.setattr(os, "replace", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        policy.save(path)
    assert path.read_bytes() == whole and len(list(tmp_path.iterdir())) == 2


def test_an_end_that_no_observation_shows_is_no_part_of_the_value():
    class Meter(gym.Env):
        """Each step costs 1 or 2. The clock lies where the agent cannot read it."""

        observation_space, action_space = gym.spaces.Box(0, 1, (1,), float), gym.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.ticks = []
            return np.zeros(1), {}

        def step(self, action):
            self.ticks = [*self.ticks, 0]
            return self.np_random.random(1), -1.0 - action, False, len(self.ticks) >= 4, {}

    agent = OLTA(env := Meter(), planner="rollout", budget=6000, discount=0.9, seed=0)
    agent.act(env.reset(seed=0)[0])
    learner = insides(agent).planner.training.learner
    centred = learner.network(learner.encoding(np.array([[0.5]], np.float32), np.array([-1])))[0, 0]
    assert centred * learner._value_scale + learner._mean_reward / (1 - 0.9) == pytest.approx(-1 / (1 - 0.9), rel=0.1)


@pytest.mark.slow
def test_values_that_are_equal_but_for_rounding_do_not_overflow_the_network():
    """On this seed the policy comes to play one action everywhere, whose reward is always the same."""
    env = gym.make("olta_gym/Training-v0", instance=3)
    agent = OLTA(env, max_calls=1000, seed=6898932749424516)
    assert play(env, agent, 6898932749424516).steps == 110 and agent.settings.planner == "rollout"


def test_it_trains_before_it_gives_an_episode_up():
    """To stop costs 10. A step costs 0.1 if it repeats the sign and else 2, so only a learned policy should go on."""

    def step(state, action, rng):
        sign, time = state
        if action == 2:
            return state, -10.0, True
        return (int(rng.integers(2)), time + 1), -0.1 if action == sign else -2.0, time == 29

    for seed in range(3):
        assert OLTA(Model(step, 3), planner="rollout", budget=30_000, seed=seed).act((1, 0)) == 1
