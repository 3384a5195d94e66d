import contextlib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from helpers import Game, Ladder, logging_agent, make, single_run

from olta_gym import OLTA, OLUCT


def make_vec(env_id, mode, autoreset=AutoresetMode.NEXT_STEP, count=3, **settings):
    more = {"autoreset_mode": autoreset}
    more = more if mode == "vector_entry_point" else {"vector_kwargs": more}
    return gym.make_vec(env_id, count, vectorization_mode=mode, **more, **settings)


def reset_ended(envs, autoreset, obs, ended):
    return envs.reset(options={"reset_mask": ended})[0] if autoreset == AutoresetMode.DISABLED and ended.any() else obs


@pytest.mark.parametrize("autoreset", AutoresetMode)
def test_the_native_vector_env_equals_the_sync_one_without_noise(name, autoreset):
    settings = {"misstep": 0, "max_episode_steps": 7} | ({"noise": 0} if "Continuous" in name else {})
    both = [make_vec(f"olta_gym/{name}-v0", mode, autoreset, **settings) for mode in ("vector_entry_point", "sync")]
    assert np.array_equal(*(envs.reset(seed=0)[0] for envs in both))
    both[0].action_space.seed(0)
    for _ in range(30):
        actions = both[0].action_space.sample()
        ours, theirs = (envs.step(actions) for envs in both)
        assert all(map(np.array_equal, ours[:4], theirs[:4])) and ours[0] in both[0].observation_space
        for key in theirs[4].keys() & {"action_mask", "applied_action", "final_obs"}:
            present = theirs[4][f"_{key}"]
            assert np.array_equal(present, ours[4][f"_{key}"])
            assert all(map(np.array_equal, ours[4][key][present], theirs[4][key][present]))
        for envs in both:
            reset_ended(envs, autoreset, None, ours[2] | ours[3])


def test_async_equals_sync(name):
    results = []
    for mode in ("sync", "async"):
        with contextlib.closing(make_vec(f"olta_gym/{name}-v0", mode, count=2)) as envs:
            envs.reset(seed=0)
            results.append([envs.step(np.ones(2, int))[0] for _ in range(5)])
    assert np.array_equal(*results)


def test_the_native_vector_env_is_seeded_and_checks_its_actions():
    envs = gym.make_vec("olta_gym/TrackContinuous-v0", 4)
    first, again = ((envs.reset(seed=1), envs.step([1] * 4)[0])[1] for _ in range(2))
    assert np.array_equal(first, again) and len(set(first.flat)) == 4
    for actions in ([0, 1, 2, 0], [0, 1], [0.5] * 4, [-1] * 4):
        with pytest.raises(ValueError, match="actions must be 4 of Discrete"):
            envs.step(actions)


@pytest.mark.parametrize("autoreset", AutoresetMode)
@pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
def test_each_sub_env_has_its_own_tree_which_a_reset_drops(mode, autoreset):
    settings = {"misstep": 0, "noise": 0, "max_episode_steps": 3}
    with contextlib.closing(make_vec("olta_gym/TrackContinuous-v0", mode, autoreset, 2, **settings)) as envs:
        agent, (obs, info) = OLTA(envs, "plain", seed=0), envs.reset(seed=0)
        for _ in range(10):
            actions = agent.act(obs, info)
            for decision, x in zip(agent.last_decision, obs[:, 0], strict=True):
                assert abs(x - 25) == 3 or decision.reused == (x != 25)
            obs, _, terminated, truncated, info = envs.step(actions)
            obs = reset_ended(envs, autoreset, obs, terminated | truncated)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
def test_other_peoples_vector_envs(mode):
    with contextlib.closing(gym.make_vec("CartPole-v1", 2, vectorization_mode=mode)) as envs:
        agent, (obs, _) = OLUCT(envs, budget=6, horizon=2, seed=0), envs.reset(seed=0)
        for _ in range(3):
            actions = agent.act(obs)
            obs = envs.step(actions)[0]
            assert np.allclose(
                [tree.child(a).states[0] for tree, a in zip(agent.tree, actions, strict=True)], obs, atol=1e-6
            )


def test_threads_and_observation_wrappers_change_no_decision():
    def actions(threads, wrap=lambda envs: envs):
        envs = wrap(gym.make_vec("olta_gym/PTSPDiscrete-v0", 5))
        agent, (obs, _), chosen = OLTA(envs, seed=0, threads=threads), envs.reset(seed=0), []
        for _ in range(15):
            chosen.append(agent.act(obs).tolist())
            obs = envs.step(chosen[-1])[0]
        return chosen, agent.stats.model_calls

    assert actions(1) == actions(3) == actions(1, gym.wrappers.vector.NormalizeObservation)


def test_what_a_batch_refuses():
    envs = gym.make_vec("olta_gym/TrackContinuous-v0", 2)
    with pytest.raises(ValueError, match="wrap each sub-env"):
        OLTA(gym.wrappers.vector.NormalizeReward(envs), seed=0)
    with pytest.raises(ValueError, match="your functions cannot see"):
        OLTA(gym.wrappers.vector.NormalizeObservation(envs), leaf_value=abs, seed=0)
    with pytest.raises(ValueError, match="batch of 2"):
        OLTA(envs, seed=0).act([[25.0]])


def test_predict_takes_one_observation_or_a_batch_of_one():
    agent = OLTA(make("TrackDiscrete", misstep=0), seed=0)
    assert agent.predict(1) == (0, None)
    assert agent.predict(np.array([3]), episode_start=np.array([True]), deterministic=True)[0].tolist() == [1]


def test_async_sub_envs_are_planned_on_as_they_really_are():
    with contextlib.closing(gym.make_vec("CartPole-v1", 2, vectorization_mode="async")) as envs:
        agent, (obs, _) = OLUCT(envs, budget=2, horizon=0, seed=0), envs.reset(seed=0)
        envs.set_attr("force_mag", [-10.0, 3.0])
        actions = agent.act(obs)
        predicted = [tree.child(action).states[0] for tree, action in zip(agent.tree, actions, strict=True)]
        assert np.array_equal(predicted, envs.step(actions)[0])


def test_a_same_step_reset_drops_the_tree_with_no_time_limit():
    def unlimited():
        return gym.make("FrozenLake-v1", desc=["FSG"], is_slippery=False).unwrapped

    envs = gym.vector.SyncVectorEnv([unlimited], autoreset_mode=AutoresetMode.SAME_STEP)
    agent = OLTA(envs, "plain", budget=200, seed=0)
    agent.act(envs.reset()[0])
    agent.act(envs.step([2])[0], last_action=[0])
    assert agent.stats.replans == 2


def stateful():
    env = gym.wrappers.StickyAction(gym.make("CartPole-v1", max_episode_steps=5), 0.3)
    env = gym.wrappers.NormalizeObservation(gym.wrappers.TimeAwareObservation(gym.wrappers.DelayObservation(env, 1)))
    return gym.wrappers.FrameStackObservation(gym.wrappers.NormalizeReward(env), 2)


MAKERS = {
    "ladder": Ladder,
    "stateful": stateful,
    "blackjack": lambda: gym.wrappers.RecordEpisodeStatistics(gym.make("Blackjack-v1")),
    "ours": lambda: gym.wrappers.FrameStackObservation(make("TrackDiscrete"), 2),
}


@pytest.mark.parametrize("autoreset", AutoresetMode)
@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
@pytest.mark.parametrize("maker", MAKERS)
def test_a_vector_env_gives_the_decisions_and_hook_inputs_of_a_single_one(maker, kind, autoreset):
    expected = single_run(MAKERS[maker], 14)
    with contextlib.closing(kind([MAKERS[maker]], autoreset_mode=autoreset)) as envs:
        gym.vector.SyncVectorEnv([MAKERS[maker]])  # before Gymnasium 1.4, this overwrites the first one's metadata
        agent, log = logging_agent(envs)
        agent.agents[0].reset(0)
        obs, info = envs.reset(seed=0)
        while agent.stats.decisions < 14:
            obs, _, terminated, truncated, info = envs.step(agent.act(obs, info))
            if autoreset == AutoresetMode.DISABLED and (terminated | truncated).any():
                obs, info = envs.reset()
                agent.reset()
    assert (log, agent.stats.model_calls, agent.stats.replans) == expected


def test_batches_of_composite_actions():
    class Pairs(Game):
        action_space = gym.spaces.Dict(a=gym.spaces.Discrete(2), b=gym.spaces.MultiBinary(2))

        def reward(self, action):
            return float(action["a"] + action["b"].sum())

    envs = gym.vector.SyncVectorEnv([Pairs] * 2)
    agent = OLUCT(envs, budget=8, horizon=0, seed=0)
    actions = agent.act(envs.reset()[0])
    obs, rewards, *_ = envs.step(actions)
    assert rewards.tolist() == [3, 3] and agent.act(obs, last_action=actions) in envs.action_space


@pytest.mark.heavy
def test_the_advice_for_an_async_env_that_cannot_be_reached_works():
    with contextlib.closing(gym.make_vec("Hopper-v5", 1, vectorization_mode="async")) as envs:
        with pytest.raises(ValueError, match='vectorization_mode="sync"'):
            OLTA(envs, seed=0)
        envs.reset()
    envs = gym.make_vec("Hopper-v5", 1, vectorization_mode="sync")
    assert OLTA(envs, max_calls=50, seed=0).act(envs.reset()[0]) in envs.action_space
