"""Simulators written in JAX. These run in a process of their own (`make test-jax`), since JAX forbids a later fork."""

import collections
import copy
import pickle
import re
import subprocess
import sys
from typing import NamedTuple

import gymnasium as gym
import gymnax
import jax
import jax.numpy as jnp
import jax_speed
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.envs.functional_jax_env import FunctionalJaxEnv
from gymnasium.experimental.functional import FuncEnv
from gymnax.wrappers import GymnaxToGymWrapper
from helpers import ROOT

from olta_gym import OLTA, OLUCT, Model, Recorder, load_recording
from olta_gym.agents.agent import insides
from olta_gym.agents.diagnosis import diagnose
from olta_gym.model import FORBIDDEN, TERMINATED
from olta_gym.planners.account import Account
from olta_gym.planners.settings import Settings
from olta_gym.planners.stepping.drivers import NO_GAINS, Feedback
from olta_gym.planners.stepping.runs import ALL_STATES, LAST_STATE
from olta_gym.planners.stepping.stepper import Stepper
from olta_gym.policy.encoding import as_numbers

pytestmark = pytest.mark.filterwarnings("ignore:.*WARN")  # Gymnasium's checker, on its own JAX envs
BOX = spaces.Box(-1, 1, (1,))
_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: _compilations.append(event) if event.endswith("backend_compile_duration") else None
)


def stepper_for(model, state, planner="cem"):
    agent = OLTA(model, planner=planner, seed=0)
    link, own, *_ = insides(agent)
    stepper = Stepper(Settings(planner=planner), own.simulation, Account())
    return stepper, stepper.rows(link.world.parse(state))


def play(env, agent, seed, most=1000):
    obs, info = env.reset(seed=seed)
    total = 0.0
    for _ in range(most):
        obs, reward, terminated, truncated, info = env.step(agent.act(obs, info))
        total += float(reward)
        if terminated or truncated:
            break
    return total


def cart(state, action, xp):
    speed = 0.9 * state[1] + 0.3 * action[0]
    place = state[0] + 0.5 * speed
    return xp.stack([place, speed]), -(place**2) - 0.1 * action[0] ** 2, abs(place) > 4


@pytest.mark.parametrize("has_feedback", [False, True])
@pytest.mark.parametrize("keep", [ALL_STATES, LAST_STATE])
@pytest.mark.parametrize(("count", "length"), [(1, 1), (70, 1), (9, 33), (3, 70)])
def test_rollouts_agree_with_a_python_loop(count, length, keep, has_feedback):
    rng = np.random.default_rng(count + length)
    actions = rng.uniform(-1, 1, (count, length, 1))
    rule = Feedback(actions, rng.uniform(-0.5, 0, (2, length, 1, 2)), np.arange(count) % 3 - 1, np.zeros(1), np.ones(1))
    stepper, start = stepper_for(Model(lambda s, a, key: cart(s, a, jnp), BOX, jax=True), np.array([1.0, 0.0]))
    played = actions.copy()
    runs = stepper.run(start, np.zeros(count, int), played, 0, keep, rule if has_feedback else None)
    for run in range(count):
        state, states, rewards = np.array([1.0, 0.0]), [], []
        for step in range(length):
            action = actions[run, step]
            if has_feedback and rule.which[run] != NO_GAINS:
                action = np.clip(action + rule.gains[rule.which[run], step] @ state, -1, 1)
            state, reward, ended = cart(state, action, np)
            assert played[run, step] == pytest.approx(action, abs=1e-4)
            states.append(state)
            rewards.append(reward)
            if ended:
                break
        assert (runs.steps[run], runs.ends[run]) == (len(states), TERMINATED if ended else 0)
        assert runs.rewards[run] == pytest.approx(rewards + [0] * (length - len(rewards)), abs=1e-3)
        kept = runs.states[run * length : run * length + len(states)] if keep == ALL_STATES else runs.states[[run]]
        np.testing.assert_allclose(kept, states[-len(kept) :], atol=1e-4)
    assert stepper.account.calls == runs.steps.sum()


@pytest.mark.parametrize("source", ["the step's", "typed", "old-style", "in NumPy", "several", "in params"])
def test_noise_follows_the_seed_and_the_step_alone_whichever_key_is_used(source):
    def step(state, action, key, params=None):
        key = state.get("key", key) if params is None else params
        return state, jax.random.normal(key[1] if source == "several" else key), False

    old = jax.random.PRNGKey(0)
    keys = {"typed": jax.random.key(0), "old-style": old, "in NumPy": np.array(old), "several": jax.random.split(old)}
    state = {"place": 0.0} | ({"key": keys[source]} if source in keys else {})
    stepper, start = stepper_for(Model(step, 2, jax=True), state, "beam")
    if source == "in params":
        stepper.world.take_params(old)
    seeds = np.array([5, 5, *range(6, 104)])
    noise = stepper.run(start, np.zeros(100, int), np.zeros((100, 70), int), seeds).rewards
    alone = stepper.run(start, np.zeros(1, int), np.zeros((1, 1), int), 103).rewards
    assert (noise[0] == noise[1]).all() and alone[0, 0] == pytest.approx(noise[-1, 0])
    assert len(np.unique(noise[1:])) > 0.99 * noise[1:].size
    assert abs(noise[1:].mean()) < 0.05 and noise[1:].std() == pytest.approx(1, abs=0.05)


class Mixed(NamedTuple):
    counts: dict
    flag: jax.Array
    level: jax.Array


def test_a_pytree_comes_back_exactly_with_its_types():
    def step(state, action, key):
        counts = {"large": state.counts["large"] + 1, "bits": state.counts["bits"] ^ 1}
        return Mixed(counts, ~state.flag, state.level + 0.5), 0.0, False

    counts = {"large": jnp.array([2**31 - 3, -(2**22) - 1]), "bits": jnp.uint32(2**32 - 1)}
    stepper, start = stepper_for(Model(step, 2, jax=True), Mixed(counts, jnp.array(True), 0), "beam")
    reached = stepper.world.observe(stepper.run(start, np.zeros(1, int), np.zeros((1, 1), int)).states[0])
    assert reached.counts["large"].tolist() == [2**31 - 2, -(2**22)] and reached.counts["bits"] == 2**32 - 2
    assert reached.flag == np.False_ and reached.level == 0.5  # which began as a whole number


def test_double_precision_is_kept_where_jax_has_it():
    with jax.enable_x64():
        model = Model(lambda s, a, key: ((s[0] + 1e-12, s[1] + 1), 0.0, False), 2, jax=True)
        stepper, start = stepper_for(model, (1.0, 2**40), "beam")
        reached = stepper.run(start, np.zeros(1, int), np.zeros((1, 1), int)).states[0]
    assert reached.tolist() == [1.0 + 1e-12, 2**40 + 1]


def test_a_masked_action_stops_a_run_and_is_never_advised():
    def step(place, action, key):
        return place + 1, action * 1.0, False

    model = Model(step, 3, mask=lambda place: jnp.array([place < 4, place < 4, place < 1]), jax=True)
    stepper, start = stepper_for(model, 0)
    runs = stepper.run(start, np.zeros(2, int), np.array([[2] * 6, [1] * 6]))
    assert runs.steps.tolist() == [1, 4] and runs.ends.tolist() == [0, TERMINATED]
    for planner in ("beam", "graph", "cem", "rollout", "oluct"):
        agent = OLTA(model, planner=planner, max_calls=300, seed=0)
        assert [agent.act(place) for place in range(3)] == [2, 1, 1]


def test_minus_infinity_forbids_a_step_and_nan_is_refused():
    def step(state, action, key):
        return state + 1, jnp.where(action == 1, bad, 1.0), False

    bad = -jnp.inf
    stepper, start = stepper_for(Model(step, 2, jax=True), 0.0, "beam")
    runs = stepper.run(start, np.zeros(1, int), np.array([[0, 1, 0]]))
    assert runs.rewards.tolist() == [[1.0, FORBIDDEN, 0.0]] and runs.steps[0] == 2
    bad = jnp.nan
    with pytest.raises(ValueError, match="rewards that step returns must be finite"):
        OLTA(Model(step, 2, jax=True)).act(0.0)


@pytest.mark.parametrize(
    ("actions", "value", "best"),
    [
        ([-1.5, 0.5, 3.0], lambda a: a, 0.5),
        ([{"x": 0, "y": 1}, {"x": 1, "y": 0.5}], lambda a: a["y"], {"x": 1, "y": 0.5}),
        (spaces.Dict(on=spaces.Discrete(3, start=-1), rate=BOX), lambda a: a["rate"][0] + 4 * a["on"], None),
    ],
)
def test_the_step_gets_the_users_own_actions(actions, value, best):
    model = Model(lambda state, action, key: (state, -abs(value(action) - 0.5), True), actions, jax=True)
    action = OLTA(model, seed=0).act(0.0)
    assert value(action) == pytest.approx(0.5, abs=0.02) and best in (action, None)


def test_the_default_agent_matches_riccati():
    a, b, q, r = np.array([[1, 0.45], [0, 0.9]]), np.array([[0.15], [0.3]]), np.diag([1.0, 0]), 0.1
    cost = np.zeros((2, 2))
    for _ in range(200):
        after = cost + q
        cost = a.T @ (after - after @ b @ b.T @ after / (r + b.T @ after @ b)) @ a
    agent = OLTA(Model(lambda s, u, key: cart(s, u, jnp), BOX, jax=True), seed=0)
    state, total = np.array([0.3, 0.0]), 0.0
    for _ in range(30):
        state, reward, _ = cart(state, agent.act(state), np)
        total += reward
    assert -total == pytest.approx(0.09 * cost[0, 0], rel=0.02) and agent.stats.free_decisions > 20


def test_params_are_acted_on_at_once_and_compile_nothing():
    model = Model(lambda s, a, key, goal: (s, -((a[0] - goal["at"]) ** 2), False), BOX, jax=True)
    agent = OLTA(model, horizon=3, seed=0)
    assert agent.act(0.0, params={"at": 0.5})[0] == pytest.approx(0.5, abs=0.02)
    program = insides(agent).link.world.program
    assert agent.act(0.0, params={"at": -0.25})[0] == pytest.approx(-0.25, abs=0.02)
    assert insides(agent).link.world.program is program and program.roll_out._cache_size() == len(program.compiled)


def test_features_and_a_leaf_value_are_jax_functions_of_one_state():
    def step(state, action, key):
        return {"junk": state["junk"], "place": state["place"] + action[0]}, 0.0, False

    hooks = {"features": lambda state: 2 * state["place"], "leaf_value": lambda state: -((state["place"] - 0.4) ** 2)}
    agent = OLTA(Model(step, BOX, jax=True), horizon=1, seed=0, **hooks)
    assert agent.act({"junk": jnp.ones(500), "place": 1.0})[0] == pytest.approx(-0.6, abs=0.02)
    assert insides(agent).planner.simulation.features([insides(agent).state]).tolist() == [[2.0]]


@pytest.mark.parametrize("habit", [lambda s: s + 1 if s > 0 else s, lambda s: np.cos(s), lambda s: s + float(s)])
def test_a_step_that_cannot_be_traced_is_named_by_its_line(habit):
    agent = OLTA(Model(lambda state, action, key: (habit(state), 0.0, False), 2, jax=True))
    with pytest.raises(TypeError, match=rf"JAX cannot trace .*test_jax.py, line {habit.__code__.co_firstlineno}:"):
        agent.act(1.0)


@pytest.mark.parametrize(
    ("result", "state", "words"),
    [
        (lambda s: (s, 0.0), 1.0, "must return (next_state, reward, terminated)"),
        (lambda s: (s, jnp.zeros(2), False), 1.0, "reward must be one number"),
        (lambda s: (jnp.zeros(2), 0.0, False), 1.0, "must keep its shape"),
        (lambda s: ((s, s), 0.0, False), 1.0, "the first state's structure"),
        (lambda s: (s, 0.0, False), {"name": "cart"}, "state['name'] must be a number"),
        (lambda s: (s, 0.0, False), np.nan, "no NaN"),
        (lambda s: (s, 0.0, False), 2**31, "no whole number past"),
    ],
)
def test_bad_input_is_named(result, state, words):
    with pytest.raises((TypeError, ValueError), match=re.escape(words)):
        OLTA(Model(lambda state, action, key: result(state), 2, jax=True)).act(state)


def test_workers_are_declined():
    with pytest.warns(UserWarning, match="workers are not used: JAX"):
        agent = OLTA(Model(lambda s, a, key: (s, a * 1.0, True), 2, jax=True), workers=2)
    assert agent.act(0.0) == 1 and insides(agent).planner.simulation.pool is None


def test_jax_is_not_imported_for_other_envs():
    code = "import sys, gymnasium as gym, olta_gym; env = gym.make('CartPole-v1')\n"
    code += "olta_gym.OLTA(env, max_calls=50).act(env.reset()[0]); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def from_gymnax(name, **params):
    env, usual = gymnax.make(name)
    return GymnaxToGymWrapper(env, usual.replace(**params))


@pytest.mark.parametrize("name", ["CartPole-v1", "Pendulum-v1"])
def test_a_gymnax_env_is_played_as_well_as_gymnasiums_own_with_few_compilations(name):
    env, own = from_gymnax(name), gym.make(name)
    env.reset(seed=0)
    env.step(own.action_space.sample())
    agent, before = OLTA(env, seed=0), len(_compilations)
    total = play(env, agent, 0)
    assert len(_compilations) - before <= 10 and agent.stats.free_decisions > 0.8 * agent.stats.decisions
    owns_total = jax_speed.play_from_gymnaxs_start(own, env, OLTA(own, seed=0), 0).total
    assert total >= owns_total - 0.05 * abs(owns_total)


def test_gymnaxs_clock_gives_the_step_limit_and_the_new_episode():
    env = from_gymnax("CartPole-v1", max_steps_in_episode=3)
    agent, obs, seen = OLTA(env, seed=0), env.reset(seed=0)[0], []
    for _ in range(5):
        action = agent.act(obs)
        seen.append((insides(agent).link.steps_left, agent.last_decision.reused))
        obs = env.step(action)[0]
    assert seen == [(3, False), (2, True), (1, True), (3, False), (2, True)]


def test_new_params_of_a_gymnax_env_are_seen():
    env = from_gymnax("Pendulum-v1", max_steps_in_episode=2)
    agent, obs = OLTA(env, seed=0), env.reset(seed=0)[0]
    agent.act(obs)
    env.env_params = env.env_params.replace(max_speed=0.0)
    agent.act(obs)
    (child,) = insides(agent).plan.children.values()
    assert [state[2] for state in child.states] == [0.0] and not agent.last_decision.reused


class Guess(FuncEnv):
    """It pays `prize` for naming a coin, which is tossed at the step, or with `is_dealt` at the start."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)
    prize = 1.0
    is_dealt = False

    def initial(self, rng):
        return {"coin": jax.random.bernoulli(rng) & self.is_dealt}

    def transition(self, state, action, rng):
        return state if self.is_dealt else {"coin": jax.random.bernoulli(rng)}

    def observation(self, state, rng):
        return jnp.zeros((), int)

    def reward(self, state, action, reached, rng):
        return self.prize * (reached["coin"] == action)

    def terminal(self, state, rng):
        return jnp.array(True)


class Coin(gym.Env):
    """The same in an ordinary env, which keeps its key deep inside a helper that has a jitted method."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    class Tosser:
        @jax.jit(static_argnums=0)
        def toss(self, key):
            return jax.random.bernoulli(key)

    def __init__(self, make_key):
        self.make_key, self.tosser = make_key, self.Tosser()

    def reset(self, *, seed=None, options=None):
        self.parts = {"noise": [self.make_key(seed)]}
        return 0, {}

    def step(self, action):
        self.parts["noise"][0], key = jax.random.split(self.parts["noise"][0])
        return 0, float(self.tosser.toss(key) == action), True, False, {}


@pytest.mark.parametrize(
    ("make", "agent"),
    [
        (lambda: FunctionalJaxEnv(Guess()), OLTA),
        (lambda: FunctionalJaxEnv(Guess()), OLUCT),
        (lambda: Coin(jax.random.key), OLTA),
        (lambda: Coin(jax.random.PRNGKey), OLTA),
        (lambda: Coin(lambda seed: jax.random.key(seed, impl="rbg")), OLUCT),
    ],
)
def test_the_agent_cannot_foresee_what_a_key_holds(make, agent):
    env = make()
    planner = agent(env, max_calls=10, seed=0)
    play(env, planner, 0)
    before = len(_compilations)
    assert sum(play(env, planner, seed) for seed in range(60)) < 45  # fair tosses pass that once in 30,000 tries
    assert len(_compilations) - before <= 3


def test_a_hidden_part_of_the_state_is_named():
    rules = Guess()
    rules.is_dealt = True
    env = FunctionalJaxEnv(rules)
    with pytest.warns(UserWarning, match=re.escape("plans on Guess see state['coin'], which no observation shows")):
        assert play(env, OLTA(env, seed=0), 0) == 1


def test_a_setting_of_a_functional_env_that_is_changed_in_place_is_seen():
    rules = Guess()
    rules.settings = {"pays": [0]}
    rules.reward = lambda state, action, reached, rng: 1.0 * (action == rules.settings["pays"][0])
    env = FunctionalJaxEnv(rules)
    agent = OLTA(env, seed=0)
    assert agent.act(env.reset(seed=0)[0]) == 0
    rules.settings["pays"][0] = 1
    assert agent.act(env.reset(seed=0)[0]) == 1 and insides(agent).link.world.is_traced


class Branching(Guess):
    def reward(self, state, action, reached, rng):
        return 1.0 if action == 1 else 0.0


class LookingUp(Guess):
    def reward(self, state, action, reached, rng):
        return {0: 0.0, 1: 1.0}[action]


class Counting(Guess):
    def __init__(self):
        self.calls = 0

    def reward(self, state, action, reached, rng):
        self.calls += 1
        return 1.0 * action


class HoldingAKey(Counting):
    def __init__(self):
        self.calls, self.keys = 0, [jax.random.key(0)]


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (Branching, r"cannot trace .*test_jax.py, line \d+"),
        (LookingUp, r"cannot trace the env .*test_jax.py, line \d+"),
        (Counting, "a step changes the attributes of Counting"),
        (HoldingAKey, "holds a key or a generator"),
    ],
)
def test_a_functional_env_that_a_trace_would_get_wrong_is_copied_instead(kind, words):
    env = FunctionalJaxEnv(kind())
    with pytest.warns(UserWarning, match=f"{words}.*one state at a time"):
        agent = OLTA(env, max_calls=20, seed=0)
    assert play(env, agent, 0) == 1 and getattr(env.func_env, "calls", 1) == 1


def test_a_state_may_stand_still_and_hold_infinity_while_its_observations_are_noisy():
    class Still(Guess):
        observation_space = spaces.Box(-np.inf, np.inf, ())

        def initial(self, rng):
            return {"best": jnp.array(-jnp.inf)}

        def transition(self, state, action, rng):
            return state

        def observation(self, state, rng):
            return jax.random.normal(rng)

        def reward(self, state, action, reached, rng):
            return 1.0 * action

        def terminal(self, state, rng):
            return jnp.array(False)

    env = FunctionalJaxEnv(Still())
    assert play(env, OLTA(env, max_calls=100, horizon=2, seed=0), 0, most=4) == 4


def test_a_gymnax_envs_own_rule_of_truncation_ends_simulations():
    game, params = gymnax.make("CartPole-v1")

    class Fenced(type(game)):
        def is_truncated(self, state, params):
            return state.x_dot > 0.1

    env = GymnaxToGymWrapper(Fenced(), params.replace(max_steps_in_episode=np.inf))
    agent = OLTA(env, planner="beam", horizon=3, seed=0)
    assert agent.act(env.reset(seed=0)[0]) == 0
    link, planner, _, state, _ = insides(agent)
    stepper = planner.stepper
    runs = stepper.run(stepper.rows(state), np.zeros(2, int), np.array([[0, 0], [1, 1]]))
    assert runs.steps.tolist() == [2, 1] and link.steps_left < 0


def test_a_policy_reads_a_state_as_the_planner_did():
    state = collections.OrderedDict(z=1.0, key=jax.random.key(0), a=jnp.array([2.0, 3.0]))
    stepper, rows = stepper_for(Model(lambda s, a, key: (s, 0.0, False), 2, jax=True), state, "rollout")
    assert stepper.observations(rows).tolist() == [as_numbers(state).tolist()] == [[2, 3, 1]]


def test_a_wrapper_that_changes_rewards_is_simulated():
    env = gym.wrappers.TransformReward(from_gymnax("CartPole-v1"), lambda reward: -reward)
    agent, before = OLTA(env, max_calls=60, seed=0), len(_compilations)
    assert play(env, agent, 0, most=30) > -16 and len(_compilations) - before <= 20


def test_hooks_on_an_env_are_ordinary_functions_of_its_observations():
    env = gym.wrappers.JaxToNumpy(gym.make("phys2d/Pendulum-v0", max_episode_steps=4))
    seen = []

    def value(obs):
        seen.append(obs)
        return float(np.asarray(obs)[0])

    agent = OLTA(env, leaf_value=value, features=lambda obs: np.asarray(obs)[:2], horizon=2, max_calls=200, seed=0)
    play(env, agent, 0)
    assert insides(agent).link.world.is_traced and len(seen) > 10
    np.testing.assert_allclose(np.hypot(*np.transpose(seen)[:2]), 1, atol=1e-5)


def test_the_agent_is_in_step_with_its_own_env():
    env, other = gym.make("phys2d/CartPole-v1"), gym.make("phys2d/CartPole-v1")
    agent = OLTA(env, max_calls=100, seed=0)
    with pytest.raises(ValueError, match="never reset"):
        agent.act(other.reset(seed=0)[0])
    agent.act(env.reset(seed=0)[0])
    with pytest.raises(ValueError, match="make it on the one you step"):
        agent.act(other.step(0)[0])


@pytest.mark.parametrize("make", [lambda: from_gymnax("CartPole-v1"), lambda: gym.make("phys2d/CartPole-v1")])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copy_of_the_agent_and_its_env_plays_on(make, duplicate):
    env = make()
    agent = OLTA(env, max_calls=200, seed=0)
    play(env, agent, 0, most=2)
    assert play(*duplicate((env, agent)), 1, most=40) == 40


def test_an_episode_is_recorded_and_checked(tmp_path):
    env = gym.make("phys2d/CartPole-v1", max_episode_steps=5, render_mode="rgb_array")
    agent = OLTA(env, max_calls=200, seed=0)
    assert play(Recorder(env, agent, tmp_path / "pole.olta"), agent, 0) == 5
    assert len(load_recording(tmp_path / "pole.olta").episodes[0].steps) == 5
    found = diagnose(from_gymnax("Breakout-MinAtar"), 0, {"max_calls": 200})
    assert found.can_plan and found.copied_by == "its JAX functions"


def test_the_guide_runs():
    page = (ROOT / "docs/guides/jax.md").read_text()
    blocks = re.findall(r"```python\n(.*?)```", page, re.S)
    names = {}
    for block in blocks:
        exec(block, names)
    assert len(blocks) > 1 and abs(names["state"]["place"]) < 0.05
