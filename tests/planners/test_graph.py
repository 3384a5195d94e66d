import gymnasium as gym
import minigrid  # noqa: F401
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from helpers import episodes, gym_make, make, trace

from olta_gym import OLTA, Model, register_snapshot
from olta_gym.envs.optimum import least_expected_steps
from olta_gym.experiments.episodes import play
from olta_gym.planners.graph import store

pytestmark = pytest.mark.filterwarnings("ignore:plans on")


def random_problem(seed, noisy):
    """Six states and an end, with three actions. Returns the model, its chances and its rewards."""
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet([0.3] * 7, (6, 3)) if noisy else np.eye(7)[rng.integers(7, size=(6, 3))]
    rewards, cumulative = rng.normal(size=(6, 3)), moves.cumsum(axis=2)

    def step(state, action, rng):
        following = min(int(cumulative[state, action].searchsorted(rng.random())), 6)
        return following, float(rewards[state, action]), following == 6

    return Model(step, 3), moves[:, :, :6], rewards


def action_values(moves, rewards, discount, steps, leaf=0.0):
    values = np.zeros(6) + leaf
    for _ in range(steps):
        worth = rewards + discount * moves @ values
        values = worth.max(axis=1)
    return worth


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("horizon", [None, 1, 4])
def test_without_noise_the_values_are_those_of_value_iteration(seed, horizon):
    model, moves, rewards = random_problem(seed, noisy=False)
    agent = OLTA(model, planner="graph", discount=0.9, horizon=horizon, leaf_value=lambda state: 0.5 * state, seed=0)
    agent.act(0)
    assert agent.tree.values == pytest.approx(action_values(moves, rewards, 0.9, horizon or 500, np.arange(6) / 2)[0])


@pytest.mark.parametrize("seed", range(8))
def test_with_noise_they_are_close_and_the_policy_loses_little(seed):
    model, moves, rewards = random_problem(seed, noisy=True)
    exact, agent = action_values(moves, rewards, 0.8, 200), OLTA(model, "auto:0", planner="graph", discount=0.8, seed=0)
    for state in range(6):
        agent.reset()
        action = agent.act(state)
        assert exact[state].max() - exact[state, action] < 0.1
        assert agent.tree.values[action] == pytest.approx(exact[state, action], abs=0.3)


def test_toy_text_is_solved_and_mostly_for_free():
    env = gym_make("CliffWalking-v1")
    agent = OLTA(env, seed=0)
    assert play(env, agent, 0).total_reward == -13 and agent.stats.model_calls < 2000
    assert agent.settings.planner == "graph" and agent.stats.free_decisions == 12
    env = gym.make("FrozenLake-v1")
    agent = OLTA(env, seed=0)
    rows = np.array([play(env, agent, seed) for seed in range(300)])
    assert rows[:, 1].mean() > 0.66 and rows[1:, 2].sum() < rows[0, 2] < 15_000  # the optimum is 0.744 ± 0.025
    agent.reset(seed=0)
    assert play(env, agent, 0).model_calls == rows[0, 2]


def test_a_minigrid_is_solved_and_each_layout_is_learned_anew():
    env = gym.make("MiniGrid-DoorKey-5x5-v0")
    agent = OLTA(env, seed=0)
    assert min(play(env, agent, seed).total_reward for seed in range(3)) > 0.94


@pytest.mark.parametrize("misstep", [0, 0.2])
def test_it_nears_the_optimum_of_a_small_tour(misstep):
    env = make("PTSPDiscrete", misstep=misstep, waypoints=[(2, 10), (7, 12), (12, 5)])
    agent = OLTA(env, planner="graph", budget=400_000, seed=0)
    assert np.mean([play(env, agent, seed).steps for seed in range(150)]) < 1.05 * least_expected_steps(env)


class Corridor(gym.Env):
    """The goal pays only after the switch in cell 0 has been touched, which the observation does not show."""

    observation_space, action_space = spaces.Discrete(7), spaces.Discrete(2)

    def __init__(self, slip=0.0):
        self.goal, self.slip = 6, slip

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.is_on, self.steps = 3, False, 0
        return self.x, {}

    def step(self, action):
        action = int(action) ^ (self.np_random.random() < self.slip)
        self.x, self.steps = min(max(self.x + 2 * action - 1, 0), 6), self.steps + 1
        self.is_on |= self.x == 0
        wins = self.is_on and self.x == self.goal
        return self.x, self.prize() if wins else 0.0, wins, self.steps >= 80, {}

    def prize(self):
        return 1.0


class Saved(Corridor):
    pass


register_snapshot(
    Saved,
    save=lambda env: (env.x, env.is_on),
    restore=lambda env, saved: vars(env).update(x=saved[0], is_on=saved[1], steps=0),
)


@pytest.mark.parametrize("kind", [Corridor, Saved])
def test_hidden_state_is_told_apart_a_declared_counter_is_not_and_a_changed_attribute_is_followed(kind):
    agent = OLTA(env := kind(), bookkeeping=["steps"], seed=0)
    first, second = play(env, agent, 0), play(env, agent, 1)
    assert (first.steps, second.steps, second.model_calls) == (9, 9, 0) and first.model_calls < 4000
    obs, _ = env.reset(seed=2)
    obs = env.step(agent.act(obs))[0]
    env.goal = 1
    for _ in range(3):
        obs, _, terminated, *_ = env.step(agent.act(obs))
    assert terminated


def test_a_counter_that_matters_is_kept():
    class Punctual(Corridor):
        def step(self, action):
            obs, reward, terminated, truncated, info = super().step(action)
            return obs, reward + 5.0 * (self.steps % 4 == 0 and self.x == 5), terminated, truncated, info

    env = wrappers.TimeLimit(Punctual(), 9)
    assert play(env, OLTA(env, seed=0), 0).total_reward == 10


def test_a_noisy_env_with_its_own_step_limit_is_learned_once():
    agent = OLTA(env := Corridor(0.1), bookkeeping=["steps"], seed=0)
    first, second = play(env, agent, 0), play(env, agent, 1)
    assert first.model_calls < 6000 and second.total_reward == 1 and second.model_calls == 0


def test_a_model_that_has_changed_is_learned_again():
    def step(x, move, rng):
        x = (x + sign * move) % 9
        return x, float(x == 0), x == 0

    agent = OLTA(Model(step, [-1, 1]), seed=0)
    for sign in (1, -1):  # noqa: B007  # the step reads it
        agent.reset()
        x, path = 3, []
        while x:
            path.append(x := step(x, agent.act(x), None)[0])
        assert path == [2, 1, 0]


def test_a_models_moved_target_is_noticed_in_mid_episode():
    def step(x, move, rng):
        x = min(max(x + move, 0), 60)
        return x, -1.0, x == target

    agent, x, target, steps = OLTA(Model(step, [-1, 1]), seed=0), 20, 60, 0
    while x != target and steps < 200:
        x, steps = step(x, agent.act(x), None)[0], steps + 1
        target = 0 if steps == 3 else target
    assert x == 0 and steps <= 20 + 2 * 10


@pytest.mark.parametrize("planner", [None, "graph"])
def test_a_rare_fall_is_found_before_the_short_cut_is_trusted(planner):
    def step(x, leap, rng):
        if leap and rng.random() < 0.03:
            return x, -100.0, True
        return x + 1 + leap, -1.0, x + 1 + leap >= 8

    assert [OLTA(Model(step, 2), planner=planner, seed=seed).act(0) for seed in range(6)] == [0] * 6


def test_a_large_penalty_does_not_drive_it_from_the_target_in_an_endless_space():
    def step(x, move, rng):
        return x + move, -1e4 if x + move < 0 else -abs(x + move - 3.0), x + move < 0

    agent, path = OLTA(Model(step, [-1, 0, 1]), seed=0), [1]
    for _ in range(6):
        path.append(path[-1] + agent.act(path[-1]))
    assert path == [1, 2, 3, 3, 3, 3, 3]


def test_memory_is_bounded_and_a_full_graph_starts_again(monkeypatch):
    monkeypatch.setattr(store, "MAX_PAIRS", 60)
    agent, x = OLTA(Model(lambda x, move, rng: (x + move, float(move), False), [-1, 1]), planner="graph", seed=0), 0
    for _ in range(60):
        x += agent.act(x)
    assert x == 60


def test_it_plays_by_the_steps_left():
    def value(steps):
        env = gym.make("FrozenLake-v1", desc=["SFFG", "FHHF"], max_episode_steps=steps)
        agent = OLTA(env, planner="graph", discount=1, seed=0)
        agent.act(env.reset(seed=0)[0])
        return agent.tree.values.max()

    assert value(2) == 0 and value(3) == pytest.approx(1 / 27, abs=0.015) and value(200) == pytest.approx(1, abs=0.01)


def test_too_many_noisy_states_are_left_to_rollouts_within_the_first_decision():
    def step(stock, order, rng):
        return tuple((np.array(stock) + (rng.random(12) < 0.03) * (1 + order)).tolist()), float(order), False

    agent = OLTA(Model(step, 2), seed=0)
    assert agent.act((0,) * 12) == 1 and agent.settings.planner == "rollout" and agent.stats.model_calls < 25_000


def test_a_tree_stays_as_it_was():
    agent = OLTA(env := gym.make("FrozenLake-v1"), max_calls=300, seed=0)
    agent.act(env.reset(seed=0)[0])
    tree, visits, states = agent.tree, agent.tree.visits, agent.tree.child(1).states.tolist()
    trace(env, agent, 5)
    assert np.array_equal(tree.visits, visits) and tree.child(1).states.tolist() == states and set(states) <= {0, 1, 4}
    assert episodes(env, agent, 1)[0, 2] > 0
