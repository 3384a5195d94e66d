"""The ids of our environments."""

import gymnasium as gym


class UsualLimit(int):
    """A step limit that nobody chose, and that a large map may therefore raise."""


#: Each env's module and step limit.
ENVS = {
    "TrackDiscrete": ("track", 1_000),
    "TrackContinuous": ("track", 10_000),
    "PTSPDiscrete": ("ptsp_discrete", UsualLimit(1_000)),
    "PTSPContinuous": ("ptsp_continuous", UsualLimit(1_000)),
}


def register() -> None:
    for name, (module, limit) in ENVS.items():
        gym.register(
            f"olta_gym/{name}-v0",
            entry_point=f"olta_gym.envs.{module}:{name}",
            vector_entry_point=f"olta_gym.envs.vector:{name}Vector",
            max_episode_steps=limit,
        )
