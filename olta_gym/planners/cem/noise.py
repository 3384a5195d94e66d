"""What kind of noise a world has."""

import enum

import numpy as np

from olta_gym.planners.cem.controls import Judge
from olta_gym.planners.stepping.runs import LAST_SEEN


class Noise(enum.Enum):
    UNKNOWN = "there has been no room to find out"
    NONE = "equal runs end alike"
    SEEDED = "a seed fixes it, so plans can be compared on the same noise"
    UNSEEDED = "it differs from run to run even under one seed"

    @property
    def is_there(self) -> bool:
        return self in (Noise.SEEDED, Noise.UNSEEDED)


def listen(judge: Judge, steps: int, rng: np.random.Generator) -> Noise:
    """Three runs of the same random actions, of which two share a seed."""
    offsets = 0.5 * rng.standard_normal((1, steps, judge.axes)).repeat(3, axis=0)
    runs, _ = judge.simulate(offsets, None, rng.integers(2**61) + np.array([0, 0, 1]), LAST_SEEN)
    if len(runs.steps) < 3:
        return Noise.UNKNOWN
    ends = np.column_stack([judge.stepper.features(runs.states), runs.rewards])
    same_seed, other_seed = np.abs(ends[1:] - ends[0]).max(axis=1)
    if same_seed > 0.01 * other_seed:
        return Noise.UNSEEDED
    return Noise.SEEDED if other_seed else Noise.NONE
