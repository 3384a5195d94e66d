import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import episodes, is_compiled, make, python

from olta_gym import HOLOP, OLOP, OLTA, OLUCT, UCT, Model, Node


def doors(state, action, rng):
    """Take 0.7 now, or see which of two doors hides 1 and then pick one. A fixed plan gets 0.5 from the doors."""
    if state == 0:
        return (3, 0.7, True) if action == 0 else (1 + int(rng.random() < 0.5), 0.0, False)
    return 3, float(action == state - 1), True


def test_open_and_closed_loop_planners_each_find_their_own_optimum():
    for seed in range(3):
        settings = {"actions": 2, "discount": 0.95, "horizon": 2, "seed": seed}
        assert OLOP(doors, budget=4000, reward_range=(0, 1), **settings).act(0) == 0
        assert OLUCT(doors, budget=2000, **settings).act(0) == 0
        assert UCT(doors, budget=2000, **settings).act(0) == 1


def random_problem(seed):
    """Three steps over four states. Returns the model and each first action's open- and closed-loop value."""
    rng = np.random.default_rng(seed)
    moves, rewards = rng.dirichlet([0.3] * 4, (2, 4)), rng.random((2, 4))
    cumulative = moves.cumsum(axis=2)

    def step(state, action, rng):
        cell, time = state
        return (int(cumulative[action, cell].searchsorted(rng.random())), time + 1), rewards[action, cell], time == 2

    closed = np.zeros((2, 4))
    for _ in range(3):
        closed = rewards + 0.9 * moves @ closed.max(axis=0)
    plans = [
        rewards[a] + 0.9 * moves[a] @ (rewards[b] + 0.9 * moves[b] @ rewards[c])
        for a, b, c in itertools.product((0, 1), repeat=3)
    ]
    return step, np.reshape(plans, (2, 4, 4))[:, :, 0].max(axis=1), closed[:, 0]


@pytest.mark.parametrize("kind", ["kl", "hoeffding", "uct"])
@pytest.mark.slow
def test_regret_against_enumeration_and_value_iteration_vanishes(kind):
    regrets = np.zeros(2)
    for seed, (index, budget) in itertools.product(range(20), enumerate([3, 3000])):
        step, open_loop, closed_loop = random_problem(seed)
        settings = {"actions": 2, "budget": budget, "horizon": 3, "discount": 0.9, "seed": seed}
        agent = UCT(step, **settings) if kind == "uct" else OLOP(step, bounds=kind, reward_range=(0, 1), **settings)
        values = closed_loop if kind == "uct" else open_loop
        regrets[index] += (values.max() - values[agent.act((0, 0))]) / 20
    assert regrets[1] < 0.005 and regrets[0] > 0.02


@pytest.mark.parametrize("reward", [-0.3, 0.3])
def test_olop_values_the_end_of_an_episode_at_zero(reward):
    def stop_or_go(state, action, rng):
        return state, reward * action, action == 0

    for reward_range in [(-1, 1), (-0.3, 0.4), (-3, 0.3)]:
        agent = OLOP(stop_or_go, actions=2, reward_range=reward_range, budget=600, horizon=3, seed=0)
        assert agent.act(0) == (reward > 0)


@pytest.mark.parametrize("agent_class", [OLOP, UCT])
def test_the_discrete_track_takes_at_most_three_steps_at_oluct_cost(agent_class):
    env = make("TrackDiscrete", misstep=0.05)
    steps, _, calls, *_ = episodes(env, agent_class(env), 500).mean(axis=0)
    assert steps < 3 and 35 < calls / steps < 65


def test_uct_widens_as_the_root_of_the_visits():
    def noisy(state, action, rng):
        return rng.random(), 0.0, state is not None

    agent = UCT(noisy, actions=1, budget=400, horizon=0, seed=0)
    agent.act(None)
    assert agent.stats.model_calls == 2 * 400 - 20  # a simulation stops at a new node, and else takes two steps


@pytest.mark.parametrize("delay", [0, 1])
def test_uct_keeps_sampling_a_noisy_step(delay):
    def bet(state, action, rng):
        """A sure 1, or 2 against -3, which is worth 0.457. The draw shows after `delay` steps."""
        time, risky, draw = (0, action, rng.normal()) if state is None else state
        prize = 1.0 if not risky else 2.0 if draw < 0.5 else -3.0
        return (time + 1, risky, draw), prize * (time == delay), time == delay

    agents = [UCT(bet, actions=2, budget=400, discount=1, seed=seed) for seed in range(12)]
    assert not any(agent.act(None) for agent in agents)
    assert np.mean([agent.tree.values[1] for agent in agents]) == pytest.approx(0.457, abs=0.15)


@pytest.mark.parametrize("planner", ["olop", "uct"])
def test_olta_reuses_their_trees(planner):
    env = make("TrackContinuous", length=12, misstep=0)
    steps, _, _, replans, *_ = episodes(
        env, OLTA(env, "sdsd:3", planner=planner, budget=1000, horizon=8, seed=0), 5
    ).sum(axis=0)
    assert steps <= 35 and replans < 0.7 * steps


def test_uct_on_somebody_elses_env():
    env = gym.make("CartPole-v1", max_episode_steps=40)
    assert episodes(env, OLTA(env, planner="uct", budget=60, horizon=20, seed=0), 1)[0, 1] == 40


def test_holop_finds_the_peak_of_a_smooth_function_of_the_sequence():
    peak = np.array([[0.6, -1.2], [-0.3, 0.5]])

    def step(time, action, rng):
        return time + 1, -float(np.square(action - peak[time]).sum()), time == 1

    model, errors = Model(step, gym.spaces.Box(np.float32([-1, -2]), np.float32([1, 2]))), []
    for budget in (30, 4000):
        agents = [HOLOP(model, budget=budget, horizon=2, exploration=0.3, seed=seed) for seed in range(3)]
        assert all(agent.act(0) in model.actions for agent in agents)
        errors.append(np.mean([abs(np.array(agent.last_decision.plan) - peak).max() for agent in agents]))
    assert errors[1] < 0.2 < errors[0]


def test_olta_picks_holop_for_a_box_and_plays_on_its_plan():
    env = gym.make("Pendulum-v1")
    agent = OLTA(env, "plain", budget=30, seed=0)
    obs = env.step(agent.act(env.reset(seed=0)[0]))[0]
    plan = agent.last_decision.plan
    assert agent.act(obs) == plan[1] and agent.last_decision.reused
    assert any(np.array_equal(obs, state) for state in agent.tree.states)
    agent.act(env.step(np.float32([0]))[0], last_action=[0])
    assert not agent.last_decision.reused


@pytest.mark.slow
def test_holop_steers_the_ptsp_compiled():
    env = make("PTSPContinuous", continuous_actions=True, misstep=0)
    agent = OLTA(env, leaf_value="route", seed=0)
    assert is_compiled(agent) and episodes(env, agent, 3)[:, 0].max() < 400


def one_step_lookahead(search, state):
    root = Node()
    for action in search.legal(state) * 3:
        node, now, value = root, state, 0.0
        for move in (action, 0) if action else (action, 1):
            now, reward, _ = search.step(now, move)
            node = node.child(move)
            node.add(now, value := value + reward + search.evaluate(now))
    return root


def test_a_users_planner_is_counted_and_checked():
    env = make("TrackContinuous", misstep=0)
    agent = OLTA(env, "sdsd", planner=one_step_lookahead, horizon=3, seed=0)
    assert agent.act([46.0]) == 1 and 12 < agent.stats.model_calls <= 48 and agent.tree.visits.tolist() == [3, 3]
    with pytest.raises(TypeError, match="must return an olta_gym.Node"):
        OLTA(env, planner=lambda search, state: 1, seed=0).act([3])
    with pytest.raises(ValueError, match="a planner's action"):
        OLTA(env, planner=lambda search, state: search.step(state, 2), seed=0).act([3])


def test_a_criterion_that_needs_what_the_planner_lacks_is_refused():
    def no_states(search, state):
        return Node()

    no_states.provides = ["returns"]
    with pytest.raises(ValueError, match="sdsd:1 needs sampled states"):
        OLTA(make("TrackDiscrete"), "rdv & sdsd", planner=no_states, seed=0)


def test_a_planner_that_is_not_used_is_not_even_imported():
    code = "import sys, helpers, olta_gym; olta_gym.OLUCT(helpers.make('TrackDiscrete')).act(2); print(*sys.modules)"
    unused = {
        "olta_gym.planners.tree.olop",
        "olta_gym.planners.tree.holop",
        "olta_gym.planners.tree.uct",
        "pygame",
        "matplotlib",
    }
    assert not unused & set(python("-c", code).split())


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: HOLOP(Model(doors, gym.spaces.Box(0, np.inf)), seed=0), "must be a bounded Box"),
        (lambda: HOLOP(make("TrackDiscrete"), seed=0), "use oluct, olop or uct"),
        (lambda: UCT(gym.make("Pendulum-v1"), seed=0), "or use holop"),
        (lambda: OLOP(doors, actions=2, seed=0), "needs reward_range"),
        (lambda: OLOP(doors, actions=2, reward_range=(0, 0.5), seed=0).act(0), "reward outside reward_range"),
        (lambda: OLOP(make("TrackDiscrete"), reward_range=(0, 0.5), seed=0).act(1), "reward outside reward_range"),
        (lambda: OLOP(make("TrackDiscrete"), budget=3, seed=0), "at least 10 model calls"),
        (lambda: OLOP(make("TrackDiscrete"), bounds="kll", seed=0), "did you mean 'kl'"),
        (lambda: OLOP(make("TrackDiscrete"), exploration=1, seed=0), "no use for exploration"),
        (lambda: OLTA(make("TrackDiscrete"), planner="mcts", seed=0), "unknown planner"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
