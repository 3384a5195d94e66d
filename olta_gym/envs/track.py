"""The one-dimensional track: reach either end."""

import numbers
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from olta_gym.actions import ActionList
from olta_gym.compiled.jit import compiled_methods
from olta_gym.envs.base import PAPER_EXPLORATION, EnvWorld, WorldEnv, setting
from olta_gym.envs.misstep import as_threshold, misstep_rate, slipped
from olta_gym.envs.sensor import GaussianSensor
from olta_gym.messages import checks

MAX_LENGTH = 1_000_000


@compiled_methods
class TrackDynamics(NamedTuple):
    """The state is x. The discrete track is the one without noise."""

    length: float
    noise: float
    slip_below: int
    reverse: bool  # a misstep is likelier than not, so the way to go left is to ask for right

    def choices(self) -> int:
        return 2

    def mask(self, state: float) -> int:
        return 0b11

    def slip(self, action: int, rng: Any) -> int:
        return slipped(action, 2, self.slip_below, rng)

    def move(self, state: float, action: int, rng: Any) -> tuple[float, float, bool, bool]:
        stride = 2.0 * action - 1.0
        if self.noise > 0.0:
            stride += self.noise * rng.standard_normal()
        x = state + stride
        if x <= 0.0:
            return 0.0, 1.0, True, False
        if x >= self.length:
            return self.length, 1.0, True, False
        return x, 0.0, False, False

    def step(self, state: float, action: int, rng: Any) -> tuple[float, float, bool]:
        return self.move(state, self.slip(action, rng), rng)[:3]

    def keep(self, state: float) -> float:
        return state

    def rollout_action(self, state: float, rng: Any) -> int:
        if 2.0 * state == self.length:
            return rng.bits() & 1
        return 1 if (2.0 * state > self.length) != self.reverse else 0

    def features(self, state: float) -> tuple[float]:
        return (state,)

    def observation(self, state: float, out: np.ndarray) -> np.ndarray:
        out[0] = state
        return out


class _Track(EnvWorld):
    actions = ActionList(range(2))
    action_names = ("left", "right")
    observation_size = feature_count = 1

    def __init__(self, settings: dict[str, Any], length: float, noise: float) -> None:
        rate = misstep_rate(settings["misstep"], settings["misstep_includes_intended"], 2)
        self.settings = {**settings, "length": length}
        self.length = length
        self.dynamics = TrackDynamics(float(length), noise, as_threshold(rate), rate > 0.5)

    def key_action(self, arrow: str) -> int:
        return 1 if arrow in ("right", "up") else 0  # the picture has position upward


class DiscreteTrackWorld(_Track):
    discrete = observes_integers = True
    defaults = {"budget": 20, "horizon": 10, "discount": 0.9, **PAPER_EXPLORATION}
    usual_calls = 56
    thresholds = {"sdm": 0.8, "sdv": 0.4, "sdsd": 1.0, "rdv": 0.9}

    def __init__(self, **settings: Any) -> None:
        super().__init__(settings, checks.whole("length", settings["length"], 2, MAX_LENGTH), 0.0)
        self.start = float(self.length // 2)

    def spaces(self) -> tuple[gym.Space, gym.Space]:
        return gym.spaces.Discrete(int(self.length) + 1), gym.spaces.Discrete(2)

    def parse(self, obs: Any, name: str = "obs") -> float:
        if type(obs) is int and 0 <= obs <= self.length:
            return float(obs)
        checks.refuse_reset_pair(obs)
        cell = obs[()] if isinstance(obs, np.ndarray) else obs
        return float(checks.whole(name, cell, 0, int(self.length)))


class ContinuousTrackWorld(_Track):
    defaults = {"budget": 100, "horizon": 50, "discount": 0.9, **PAPER_EXPLORATION}
    usual_calls = 2100
    thresholds = {"wasserstein": 1.0, "sdv": 0.4, "sdsd": 1.0, "rdv": 0.0005}
    noisy = 1

    def __init__(self, **settings: Any) -> None:
        length = checks.number("length", settings["length"], 1, MAX_LENGTH)
        super().__init__(settings, length, checks.number("noise", settings["noise"], 0, MAX_LENGTH))
        self.start = length / 2
        self.observation_noise = checks.number("observation_noise", settings["observation_noise"], 0)
        if self.observation_noise:
            self.sensor = GaussianSensor(self, low=[0.0], high=[length])

    def spaces(self) -> tuple[gym.Space, gym.Space]:
        return self.box([0.0], [self.length]), gym.spaces.Discrete(2)

    def parse(self, obs: Any, name: str = "obs") -> float:
        (x,) = checks.vector(name, [obs] if isinstance(obs, numbers.Real) else obs, 1, "[x]")
        if not 0 <= x <= self.length * (1 + 1e-6):  # float32 rounding
            raise ValueError(f"{name} is off the track: x must be in [0, {self.length:g}], got {x:g}")
        return min(x, self.length)

    def exact_part(self, obs: Any) -> tuple[list[float], tuple[float, ...]]:
        return checks.vector("obs", obs, 1, "[x]"), ()

    def is_free(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points), bool)


class TrackDiscrete(WorldEnv):
    """A track of the cells 0 to `length`. The agent starts in the middle and must reach either end.

    Actions: 0 left, 1 right. Observation: the cell. Reward: 1 at an end, which ends the episode.
    With probability `misstep` the other action is applied; with `misstep_includes_intended`, either one.
    """

    metadata = {**WorldEnv.metadata, "render_fps": 4}
    length = setting("length")

    def __init__(
        self,
        *,
        misstep: float = 0.1,
        length: int = 4,
        misstep_includes_intended: bool = False,
        render_mode: str | None = None,
    ) -> None:
        world = DiscreteTrackWorld(misstep=misstep, length=length, misstep_includes_intended=misstep_includes_intended)
        super().__init__(world, render_mode)


class TrackContinuous(WorldEnv):
    """The track from 0 to `length`, where each move of ±1 gets Gaussian noise of deviation `noise`.

    Actions, reward and missteps are those of `TrackDiscrete`. Observation: `[x]`, plus Gaussian noise of
    deviation `observation_noise`.
    """

    metadata = {**WorldEnv.metadata, "render_fps": 15}
    length, noise, observation_noise = map(setting, ["length", "noise", "observation_noise"])

    def __init__(
        self,
        *,
        misstep: float = 0.1,
        noise: float = 0.1,
        length: float = 50,
        observation_noise: float = 0.0,
        misstep_includes_intended: bool = False,
        render_mode: str | None = None,
    ) -> None:
        world = ContinuousTrackWorld(
            misstep=misstep,
            noise=noise,
            length=length,
            observation_noise=observation_noise,
            misstep_includes_intended=misstep_includes_intended,
        )
        super().__init__(world, render_mode)
