"""The least expected steps of any policy on the discrete envs, by value iteration."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.envs.base import WorldEnv
from olta_gym.envs.misstep import misstep_rate
from olta_gym.envs.ptsp_discrete import DiscretePTSPWorld
from olta_gym.envs.track import DiscreteTrackWorld

MAX_STATES = 100_000
_MAX_WORK = 10**9  # updates of a state's value


def least_expected_steps(env: gym.Env) -> float:
    """From the usual start, with no step limit. Raises ValueError for an env that is continuous or too large."""
    world: Any = env.unwrapped.world if isinstance(env.unwrapped, WorldEnv) else None
    if not isinstance(world, DiscreteTrackWorld | DiscretePTSPWorld):
        raise ValueError("the exact optimum is known for TrackDiscrete and PTSPDiscrete alone")
    choices, settings = world.actions.count, world.settings
    rate = misstep_rate(settings["misstep"], settings["misstep_includes_intended"], choices)
    following = _transitions(settings.get("map") or settings["length"])
    steps = np.zeros(following.shape[1] + 1)  # the last one stands for every end
    for _ in range(_MAX_WORK // max(len(steps), 5000)):
        after = steps[following]
        others = (after.sum(axis=0) - after) / (choices - 1)
        new = 1 + ((1 - rate) * after + rate * others).min(axis=0)
        change, steps[:-1] = abs(new - steps[:-1]).max(), new
        if change < 1e-8:
            return float(steps[0])
    raise ValueError("value iteration does not settle on an env this large")


@functools.lru_cache(maxsize=2)
def _transitions(layout: Any) -> np.ndarray:
    """[applied action, state]: the next state, from the envs' own dynamics. State 0 is the start; -1 is an end."""
    plain = {"misstep": 0, "misstep_includes_intended": False}
    on_track = isinstance(layout, int)
    size = layout if on_track else int((~layout.walls).sum()) << len(layout.waypoints)
    if size > (300 if on_track else MAX_STATES):
        raise ValueError(f"this env has {size:,} states, which is too many for value iteration")
    world: Any = DiscreteTrackWorld(length=layout, **plain) if on_track else DiscretePTSPWorld(layout, **plain)
    states, numbers, rows = [world.start], {world.start: 0}, []
    for state in states:
        for action in range(world.actions.count):
            after, _, ended, _ = world.dynamics.move(state, action, None)
            after = after if on_track else (after[0], 0, *after[2:])  # the heading changes nothing that follows
            if not ended and numbers.setdefault(after, len(states)) == len(states):
                states.append(after)
            rows.append(-1 if ended else numbers[after])
    return np.reshape(rows, (len(states), -1)).T.copy()
