"""Loading compiled code before the first decision, which would otherwise take many times a short `time_limit`."""

import functools

import gymnasium as gym
import numpy as np


@functools.cache
def load_compiled_code(agent: type, planner: str | None, is_box: bool) -> None:
    """By a few decisions on a toy."""

    def step(place: np.ndarray, push: np.ndarray | int, rng: object) -> tuple[np.ndarray, float, bool]:
        return place + push, -abs(place[0]), False

    actions = gym.spaces.Box(-1, 1) if is_box else [-1, 0, 1]
    for name in ["beam", "graph", "rollout"] if planner is None and not is_box else [planner]:
        horizon = 2 if name == "rollout" else None  # so that it comes to train its network
        toy = agent(step, planner=name, actions=actions, horizon=horizon, max_calls=1000, seed=0)
        for place in (3.0, 2.5):
            toy.act(np.array([place]))
