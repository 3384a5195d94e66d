import contextlib

import gymnasium as gym
import numpy as np
import pytest
from helpers import Ladder, logging_agent, single_run

from olta_gym import OLTA, OLUCT

pytestmark = [pytest.mark.sb3, pytest.mark.filterwarnings("ignore:Evaluation environment")]


@pytest.mark.parametrize("count", [0, 2])
def test_evaluate_policy_runs_our_agent(count):
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import DummyVecEnv

    for env_id, settings, best in [("olta_gym/PTSPDiscrete-v0", {}, 6), ("CartPole-v1", {"max_episode_steps": 60}, 60)]:
        envs = [Monitor(gym.make(env_id, **settings)) for _ in range(max(count, 1))]
        env = DummyVecEnv([lambda env=env: env for env in envs]) if count else envs[0]
        assert evaluate_policy(OLTA(env, seed=0), env, n_eval_episodes=2) == (best, 0)


def test_a_trained_policy_makes_better_rollouts_than_chance():
    from stable_baselines3 import PPO

    policy = PPO("MlpPolicy", "CartPole-v1", seed=0, device="cpu").learn(10_000)
    env, values = gym.make("CartPole-v1"), []
    for rollout_policy in (None, policy):
        agent = OLUCT(env, rollout_policy=rollout_policy, budget=10, seed=0)
        agent.act(env.reset(seed=0)[0])
        values.append(agent.tree.values.max())
    assert values[1] > 1.3 * values[0]


@pytest.mark.parametrize("by_predict", [False, True])
def test_a_dummy_vec_env_gives_the_decisions_of_a_single_env(by_predict):
    from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

    envs = VecMonitor(DummyVecEnv([Ladder]))
    agent, log = logging_agent(envs)
    agent.agents[0].reset(0)
    envs.seed(0)
    obs, infos = envs.reset(), None
    for _ in range(20):
        obs, _, _, infos = envs.step(agent.predict(obs)[0] if by_predict else agent.act(obs, infos))
    assert (log, agent.stats.model_calls, agent.stats.replans) == single_run(Ladder, 20)


def test_its_wrappers_of_observations_change_no_decision():
    from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

    def actions(envs):
        agent, played = OLTA(envs, budget=9, seed=0), []
        envs.seed(0)
        obs = envs.reset()
        for _ in range(12):
            played.append(agent.act(obs).tolist())
            obs = envs.step(np.array(played[-1]))[0]
        return played

    assert actions(VecFrameStack(VecNormalize(DummyVecEnv([Ladder] * 2)), 3)) == actions(DummyVecEnv([Ladder] * 2))
    with contextlib.closing(SubprocVecEnv([Ladder], "fork")) as envs, pytest.raises(ValueError, match="DummyVecEnv"):
        OLTA(envs, seed=0)
