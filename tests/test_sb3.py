import gymnasium as gym
import pytest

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
