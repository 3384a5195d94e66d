"""Whether reuse earns its place over `cem`, and when `cem` is the better choice. Name sections to run only those."""

import functools
import sys
import warnings

import gymnasium as gym
import numpy as np
from timing import make, table

from olta_gym import HOLOP, OLTA, OLUCT, Model
from olta_gym.experiments.episodes import play
from olta_gym.experiments.estimates import mean

FIRST_SEED = 7000


class Shaky(gym.ActionWrapper):
    """Gaussian noise on each action, of 15% of the box's width."""

    def action(self, action):
        space = self.action_space
        return np.clip(action + self.np_random.normal(0, 0.15 * (space.high - space.low)), space.low, space.high)


class Gusts(gym.Wrapper):
    """CartPole whose push varies by half its strength."""

    def step(self, action):
        self.unwrapped.force_mag = 10 + 5 * self.np_random.normal()
        return self.env.step(action)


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
        "InvertedPendulum, 200 steps": (lambda: gym.make("InvertedPendulum-v5", max_episode_steps=200), 3, None),
        "Pendulum, noisy actions": (lambda: Shaky(gym.make("Pendulum-v1")), 10, None),
        "Pendulum, model 20% too heavy": (lambda: gym.make("Pendulum-v1"), 10, heavy_model()),
    }
    table(
        "Return, at so many calls a step", [["env", "episodes", "auto", "every step", "at auto's calls", "periodic:5"]]
    )
    for title, (make_env, episodes, model) in cases.items():

        def measure(criterion, make_env=make_env, episodes=episodes, model=model, **settings):
            return run(
                make_env,
                lambda env, seed: OLTA(model or env, criterion, planner="cem", seed=seed, **settings),
                episodes,
            )

        auto = measure("auto")
        results = auto, measure("periodic:1"), measure("periodic:1", max_calls=round(auto[1])), measure("periodic:5")
        print(
            "|", title, "|", episodes, "|", " | ".join(f"{one[0]} at {one[1]:,.0f}" for one in results), "|", flush=True
        )


def noisy():
    rows = [["env", "episodes", "cem", "oluct"]]
    for title, make_env, episodes in [
        ("CartPole with gusts, 200 steps", lambda: Gusts(gym.make("CartPole-v1", max_episode_steps=200)), 6),
        ("LunarLander", lambda: gym.make("LunarLander-v3", max_episode_steps=400), 3),
    ]:
        results = [run(make_env, lambda env, seed, p=p: OLTA(env, planner=p, seed=seed), episodes) for p in rows[0][2:]]
        rows.append([title, episodes, *(f"{one[0]} at {one[1]:,.0f}" for one in results)])
    table("Finitely many actions and noisy, continuous states: return, at so many calls a step", rows)


def ptsp():
    rows = [["agent", "steps", "calls a step"]]
    agents = {"OLUCT": OLUCT, "OLTA": OLTA}
    for settings in [
        {"planner": "cem"},
        {"planner": "cem", "criterion": "periodic:1", "max_calls": 1600},
        {"planner": "beam", "criterion": "periodic:3", "budget": 4800, "horizon": 40},
        {"planner": "cem", "leaf_value": "route"},
    ]:
        agents[", ".join(f"{name}={value}" for name, value in settings.items())] = functools.partial(OLTA, **settings)
    for name, make_agent in agents.items():
        _, calls, steps = run(lambda: make("PTSPContinuous"), make_agent, 60)
        rows.append([name, steps, f"{calls:,.0f}"])
    table("PTSPContinuous at q = 0.1", rows)


def holop():
    returns, calls, _ = run(lambda: gym.make("Pendulum-v1"), HOLOP, 40)
    print(f"\nHOLOP on Pendulum: {returns} at {calls:,.0f} calls a step")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "this decision has taken")
    for section in (cem, noisy, ptsp, holop):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
