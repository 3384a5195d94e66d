"""Whether reuse earns its place over `cem`. Name sections to run only those."""

import sys
import warnings

import gymnasium as gym
import numpy as np
import other_envs
from timing import table

from olta_gym import HOLOP, OLTA, Model
from olta_gym.experiments.episodes import play
from olta_gym.experiments.estimates import mean

FIRST_SEED = 7000


class Shaky(gym.ActionWrapper):
    """Gaussian noise on each action, of 15% of the box's width."""

    def action(self, action):
        space = self.action_space
        return np.clip(action + self.np_random.normal(0, 0.15 * (space.high - space.low)), space.low, space.high)


def heavy_model():
    """Pendulum with 20% too much mass, as a model of the real one."""
    env = gym.make("Pendulum-v1").unwrapped
    env.m *= 1.2

    def step(obs, action, rng):
        env.state = np.array([np.arctan2(obs[1], obs[0]), obs[2]])
        obs, reward, *_ = env.step(action)
        return obs, float(reward), False

    return Model(step, env.action_space)


def run(make_env, make_agent, episodes):
    """The mean return, and the mean calls for a step."""
    rows = []
    for seed in range(FIRST_SEED, FIRST_SEED + episodes):
        env = make_env()
        rows.append(play(env, make_agent(env, seed=seed), seed))
    steps, returns, calls, *_ = np.array(rows, float).T
    return mean(returns), calls.sum() / steps.sum(), mean(steps)


def cem():
    cases = {
        "Pendulum": (lambda: gym.make("Pendulum-v1"), 12, None),
        "Reacher": (lambda: gym.make("Reacher-v5"), 5, None),
        "dm_control's cartpole, 400 steps": (
            lambda: gym.wrappers.TimeLimit(other_envs.make("cartpole-swingup"), 400),
            1,
            None,
        ),
        "Pendulum, noisy actions": (lambda: Shaky(gym.make("Pendulum-v1")), 10, None),
        "Pendulum, model 20% too heavy": (lambda: gym.make("Pendulum-v1"), 10, heavy_model()),
    }
    table(
        "Return, at so many calls a step",
        [["env", "episodes", "auto", "every step, at auto's calls", "periodic:6 at them"]],
    )
    for title, (make_env, episodes, model) in cases.items():

        def measure(criterion, make_env=make_env, episodes=episodes, model=model, **settings):
            return run(
                make_env,
                lambda env, seed: OLTA(model or env, criterion, planner="cem", seed=seed, **settings),
                episodes,
            )

        auto = measure("auto")
        calls = round(auto[1])
        results = auto, measure("periodic:1", max_calls=calls), measure("periodic:6", max_calls=6 * calls)
        print(
            "|", title, "|", episodes, "|", " | ".join(f"{one[0]} at {one[1]:,.0f}" for one in results), "|", flush=True
        )


def holop():
    returns, calls, _ = run(lambda: gym.make("Pendulum-v1"), HOLOP, 40)
    print(f"\nHOLOP on Pendulum: {returns} at {calls:,.0f} calls a step")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "this decision has taken")
    for section in (cem, holop):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
