"""Other people's packages, each the real one. Missing ones are skipped; `make test-packages` installs all."""

import copy
import gc
import importlib.util

import numpy as np
import other_envs
import pytest
from helpers import Game, trace

from olta_gym import OLTA
from olta_gym.adapters.features import flatten
from olta_gym.adapters.twin.checks.replay import Replay
from olta_gym.agents.agent import insides

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore", "error:the agent's twin")]
INEXACT = {"panda-reach": 0.15, "pusht": 0.01}  # see the docs


def needs(module):
    return pytest.mark.skipif(importlib.util.find_spec(module) is None, reason=f"{module} is not installed")


NAMES = [pytest.param(name, marks=needs(module)) for name, (module, _) in other_envs.ENVS.items()]


def twin_errors(env, steps, seed=0):
    """For each real step under random legal actions, the largest error of a twin that had the same noise."""
    agent, errors = OLTA(env, planner="oluct" if _is_finite(env) else "holop", budget=1, horizon=0, seed=seed), []
    (obs, info), link = other_envs.reset(env, seed), insides(agent).link
    rng = np.random.default_rng(seed)
    for _ in range(steps):
        agent.reset()
        action = agent.act(obs, info)
        if link.world.actions.count:
            legal = [at for at in range(link.world.actions.count) if insides(agent).state.mask >> at & 1]
            action = link.world.actions.to_user(rng.choice(legal))
        replay = Replay(link.original)
        replay.watch()
        obs, reward, terminated, truncated, info = env.step(action)
        predicted = replay.predict(action)
        real, twins = (flatten([one[0], float(one[1]), bool(one[2])]) for one in ((obs, reward, terminated), predicted))
        errors.append((abs(real - twins) / (1 + abs(real))).max())
        if terminated or truncated:
            obs, info = env.reset()
    return np.array(errors)


def _is_finite(env):
    return insides(OLTA(env, seed=0)).link.world.actions.count > 0


@pytest.mark.parametrize("name", NAMES)
def test_fifty_real_steps_are_the_twins(name):
    assert twin_errors(other_envs.make(name), 50).max() <= INEXACT.get(name, 1e-9)


def played(env, choose, steps):
    (obs, info), seen = other_envs.reset(env, 1), []
    for step in range(steps):
        action = choose(step, obs, info)
        obs, reward, terminated, truncated, info = env.step(action)
        seen.append((copy.deepcopy(action), flatten(obs).tolist(), reward))
        if terminated or truncated:
            break
    return seen


@pytest.mark.parametrize("name", NAMES)
def test_actions_are_members_and_the_live_env_plays_as_one_that_no_agent_saw(name):
    env, agents = other_envs.make(name), []
    agents.append(OLTA(env, max_calls=12, seed=0))

    def choose(step, obs, info):
        if step % 2:
            return agents[0].act(obs, info)
        agents[0] = OLTA(env, max_calls=12, seed=step)  # which drops the last one
        gc.collect()
        return agents[0].act(obs, info)

    seen = played(env, choose, 4)
    untouched = played(other_envs.make(name), lambda step, *_: seen[step][0], 4)
    assert all(env.action_space.contains(action) for action, *_ in seen)
    assert [step[1:] for step in seen] == [step[1:] for step in untouched]


@pytest.mark.parametrize("name", NAMES)
def test_workers_play_the_same_or_are_refused_with_the_cause(name):
    def actions(workers):
        env = other_envs.make(name)
        limit = 20 if other_envs.ENVS[name][0] == "highway_env" else 300
        with OLTA(env, planner="beam" if _is_finite(env) else "cem", max_calls=limit, workers=workers, seed=0) as agent:
            return [flatten(step[0]).tolist() for step in played(env, lambda _, *now: agent.act(*now), 2)]

    if name == "panda-reach":
        with pytest.raises(ValueError, match="PyBullet.*leave workers out"):
            actions(2)
    else:
        assert actions(2) == actions(None)


@needs("pyRDDLGym")
@pytest.mark.parametrize("vectorized", [False, True])
def test_sysadmin_has_its_eleven_legal_actions(vectorized):
    env = other_envs.rddl("SysAdmin_MDP_ippc2011", 1, vectorized=vectorized)
    items = insides(OLTA(env, seed=0)).link.world.actions.items
    assert sorted(flatten(item).sum() for item in items) == [0] + [1] * 10 and all(
        map(env.action_space.contains, items)
    )


DOMAIN = """domain tanks {{
    types {{ tank: object; }};
    pvariables {{
        water(tank): {{ state-fluent, real, default = 1.0 }};
        drain(tank): {{ action-fluent, {kind}, default = {idle} }};
    }};
    cpfs {{ water'(?t) = water(?t) - drain(?t) + Bernoulli(0.3); }};
    reward = sum_{{?t: tank}} [drain(?t)];
    action-preconditions {{ forall_{{?t: tank}} [drain(?t) <= water(?t)]; {bounds} }};
}}"""
INSTANCE = """non-fluents few { domain = tanks; objects { tank: {a, b, c}; }; }
instance one { domain = tanks; non-fluents = few; max-nondef-actions = 2; horizon = 9; discount = 1.0; }"""
BOUNDS = "forall_{?t: tank} [drain(?t) >= 0]; forall_{?t: tank} [drain(?t) <= 1];"


@needs("pyRDDLGym")
@pytest.mark.parametrize("fluent", [("bool", "false", ""), ("real", "0.0", BOUNDS)], ids=["listed", "continuous"])
def test_rddls_preconditions_and_its_limit_on_actions_hold_in_every_simulated_step(fluent, tmp_path):
    (tmp_path / "domain.rddl").write_text(DOMAIN.format(kind=fluent[0], idle=fluent[1], bounds=fluent[2]))
    (tmp_path / "instance.rddl").write_text(INSTANCE)
    paths = str(tmp_path / "domain.rddl"), tmp_path / "instance.rddl"
    env = other_envs.rddl(*paths, enforce_action_constraints=True, vectorized=True)  # so that it raises
    agent = OLTA(env, max_calls=300, seed=0)
    assert sum(reward for *_, reward in played(env, lambda _, *now: agent.act(*now), 9)) > 3


@needs("pybullet")
def test_a_pybullet_env_of_ones_own_works_if_each_call_names_its_server():
    from bullet_envs import Careless, Slider

    env, careless = Slider(), Careless()
    assert twin_errors(env, 10).max() < 1e-9
    assert [action for action, _ in trace(env, OLTA(env, planner="beam", budget=60, horizon=3, seed=0), 3)] == [1] * 3
    with pytest.raises(ValueError, match="stepSimulation in Careless.advance has no physicsClientId"):
        OLTA(careless, seed=0).act(careless.reset()[0])
    env.close(), careless.close()


@needs("pymunk")
def test_pymunk_is_exact_through_contacts_and_calls_its_handler_as_often():
    import pymunk

    class Bouncing(Game):
        def reset(self, **arguments):
            self.space, self.body, self.hits = pymunk.Space(), pymunk.Body(1, 5), 0
            self.space.gravity, self.body.center_of_gravity = (0, -9), (0.2, 0.1)
            floor = pymunk.Segment(self.space.static_body, (-99, -1), (99, -1), 0.1)
            self.space.add(self.body, pymunk.Poly.create_box(self.body, (1, 1)), floor)
            self.handler = self.space.add_default_collision_handler()
            self.handler.begin = self.count
            return np.zeros(1), {}

        def count(self, *_):
            self.hits += 1
            return True

        def step(self, action):
            self.body.apply_impulse_at_local_point((0, 0.5 * action), (0.5, 0))
            self.space.step(0.1)
            return np.array([self.body.position.y]), float(self.hits), False, False, {}

    assert twin_errors(env := Bouncing(), 60).max() < 1e-12 and env.hits


def small_rddl(folder, domain, settings):
    (folder / "domain.rddl").write_text(f"domain d {{ {domain} }}")
    (folder / "instance.rddl").write_text(
        f"non-fluents nf {{ domain = d; }} instance i {{ domain = d; non-fluents = nf; {settings} }}"
    )
    return other_envs.rddl(str(folder / "domain.rddl"), folder / "instance.rddl", enforce_action_constraints=True)


def rewards_of(env, steps, **settings):
    agent = OLTA(env, seed=0, **settings)
    return [reward for *_, reward in played(env, lambda _, *now: agent.act(*now), steps)]


@needs("pyRDDLGym")
@pytest.mark.parametrize(("discount", "best"), [(0.5, [1, 0, 0]), (1.0, [0, 0, 2])])
def test_rddls_discount_is_planned_by(discount, best, tmp_path):
    domain = """pvariables { age: {state-fluent, int, default = 0}; felled: {state-fluent, bool, default = false};
        fell: {action-fluent, bool, default = false}; };
        cpfs { age' = age + 1; felled' = felled | fell; }; reward = (fell ^ ~felled) * (1 + age / 2);"""
    env = small_rddl(tmp_path, domain, f"max-nondef-actions = 1; horizon = 3; discount = {discount};")
    assert rewards_of(env, 3) == best


@needs("pyRDDLGym")
def test_an_rddl_precondition_may_read_the_state_through_another_fluents_argument(tmp_path):
    domain = """types { light: {@green, @red}; };
        pvariables { now: {state-fluent, light, default = @green}; SAFE(light): {non-fluent, bool, default = false};
        cross: {action-fluent, bool, default = false}; };
        cpfs { now' = if (now == @red) then @green else @red; }; reward = cross;
        action-preconditions { cross => SAFE(now); };"""
    env = small_rddl(tmp_path, domain, "max-nondef-actions = 1; horizon = 4; discount = 1.0;")
    env.reset()
    env.sampler.init_values["SAFE"][0] = True
    assert rewards_of(env, 4) == [1, 0, 1, 0]


@needs("pyRDDLGym")
def test_an_rddl_action_with_no_parameters_is_played_as_a_scalar(tmp_path):
    domain = """pvariables { x: {state-fluent, real, default = 0.0}; push: {action-fluent, real, default = 0.0}; };
        cpfs { x' = x + push; }; reward = x'; action-preconditions { push >= -1; push <= 1; };"""
    env = small_rddl(tmp_path, domain, "max-nondef-actions = 1; horizon = 3; discount = 1.0;")
    assert rewards_of(env, 3, max_calls=200) == pytest.approx([1, 2, 3], abs=0.1)


@needs("pybullet")
@pytest.mark.parametrize("shape", ["sphere", "box", "cylinder", "capsule"])
def test_the_size_and_the_dynamics_that_a_pybullet_reset_draws_are_mirrored(shape):
    from bullet_envs import Gauge

    env = Gauge(shape)
    assert max(twin_errors(env, 5, seed).max() for seed in (1, 2)) < 1e-9
    env.close()


@needs("pybullet")
@pytest.mark.parametrize(("kind", "words"), [("Gauge", "body 1 has another shape"), ("Damped", "linearDamping")])
def test_what_a_pybullet_reset_draws_and_cannot_be_mirrored_is_warned_of(kind, words):
    import bullet_envs

    env = getattr(bullet_envs, kind)("mesh")
    with pytest.warns(UserWarning, match=words):
        OLTA(env, max_calls=20, seed=0).act(env.reset(seed=1)[0])
    env.close()


@needs("pymunk")
def test_a_pymunk_handlers_data_comes_along():
    import pymunk

    def count(arbiter, space, data):
        data["env"].hits += data["worth"]
        return True

    class Target(Game):
        def reset(self, **arguments):
            self.space, self.body, self.hits = pymunk.Space(), pymunk.Body(1, 1), 0
            self.body.velocity = 1, 0
            self.space.add(self.body, pymunk.Circle(self.body, 1), pymunk.Circle(self.space.static_body, 1, (4, 0)))
            handler = self.space.add_default_collision_handler()
            handler.begin = count
            handler.data.update(env=self, worth=7)
            return np.zeros(1), {}

        def step(self, action):
            self.space.step(1.0)
            return np.array([self.body.position.x]), float(self.hits), False, False, {}

    assert twin_errors(env := Target(), 4).max() < 1e-12 and env.hits == 7
