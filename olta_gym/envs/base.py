"""The Gymnasium shell that all our environments share."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from olta_gym.messages import checks
from olta_gym.model import Simulator, World

PAPER_EXPLORATION = {"exploration": 0.7, "normalize": False}


class Outline(NamedTuple):
    """What a picture needs of a PTSP. `shift` is added to a position to place it within `extent`."""

    extent: tuple[float, ...]
    shift: float
    targets: np.ndarray
    radius: float


class EnvWorld(World):
    """A world with what an environment adds: a start, spaces and the settings it was made from.

    Its dynamics split `step` in two, `slip(action, rng)` and `move(state, applied, rng)`; `move` also says
    whether the agent crashed.
    """

    start: Any
    settings: dict[str, Any]
    action_names: tuple[str, ...]
    #: The map of a PTSP. A track has none, and is drawn against time.
    map: Any = None
    #: Whether `olta play` goes on stepping while no key is down.
    rolls = False
    steps_a_second = 8
    quick = True
    reward_range = (0.0, 1.0)
    step_limit = 1000
    #: The steps with no reward after which an episode is truncated. Planners do not see it.
    patience: float = math.inf
    observation_noise = 0.0
    #: How many of an observation's first numbers the observation noise is added to.
    noisy = 0

    @property
    def example(self) -> Any:
        return self.start

    def spaces(self) -> tuple[gym.Space, gym.Space]:
        """New observation and action spaces."""
        raise NotImplementedError

    def info(self, state: Any) -> dict[str, Any]:
        """For one state, or for the columns of a table of them."""
        return {}

    def outline(self) -> Outline:
        """Of a world that has a map."""
        raise NotImplementedError

    def key_action(self, arrow: str) -> Any:
        """What an arrow key does in `olta play`: "left", "right", "up" or "down"."""
        raise NotImplementedError

    def held_action(self, arrows: Collection[str]) -> Any:
        """The same for the keys that are down, in a world that `rolls`."""
        return self.key_action(next(iter(arrows), "up"))

    def box(self, low: list[float], high: list[float]) -> gym.spaces.Box:
        """An observation space, widened so that the observation noise is never cut off."""
        margin = 40 * self.observation_noise * (np.arange(len(low)) < self.noisy)
        return gym.spaces.Box(low - margin, high + margin, dtype=np.float64)

    def __deepcopy__(self, memo: dict[int, Any]) -> "EnvWorld":
        return self  # it never changes, and a map can be large


def setting(name: str) -> Any:
    """An attribute for one of the keywords that an env was made with."""

    def refuse(env: "WorldEnv", value: Any) -> None:
        raise AttributeError(f"{name} is fixed; make a new env with gym.make(..., {name}={value!r})")

    return property(lambda env: env.world.settings[name], refuse)


class WorldEnv(gym.Env):
    """An environment that steps a `Simulator`. Its settings can be read as attributes, and are fixed."""

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 30}
    misstep = setting("misstep")
    misstep_includes_intended = setting("misstep_includes_intended")

    def __init__(self, world: EnvWorld, render_mode: str | None) -> None:
        if render_mode is not None:
            checks.choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.observation_space, self.action_space = world.spaces()
        self.simulator = Simulator(world, world.start)
        self.world = world
        self.episodes = 0
        self.steps = self.idle_steps = 0
        self._trail: list[Any] = []
        self._screen: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_screen": None}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        """Start an episode, from `options["state"]` if that is given."""
        start = start_state(self.world, options)
        super().reset(seed=None if seed is None else checks.whole("seed", seed))
        self.simulator.rng.restart(self.np_random.bit_generator.random_raw() >> 1)
        self.simulator.raw_state = start
        self.episodes += 1
        self.steps = self.idle_steps = 0
        self._trail = []
        return self._show(), self.world.info(start)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        reward, terminated, events = self.simulator.advance(action)
        self.steps += 1
        self.idle_steps = 0 if reward > 0 else self.idle_steps + 1
        truncated = self.idle_steps >= self.world.patience
        return self._show(), reward, terminated, truncated, events | self.world.info(self.simulator.raw_state)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('nothing is drawn: make the env with render_mode="rgb_array" or "human"')
            return None
        if self._screen is None:
            from olta_gym.envs.drawing.screen import Screen

            self._screen = Screen(self.world, self.render_mode == "human", self.metadata["render_fps"])
        return self._screen.show(self._trail or [self.simulator.state])

    def close(self) -> None:
        if self._screen is not None:
            self._screen.close()
            self._screen = None

    def progress(self) -> dict[str, Any]:
        """For agents outside the process of an async vector env."""
        noise = int(self.simulator.rng.counter[0]), self.np_random.bit_generator.state
        counts = {"episodes": self.episodes, "steps": self.steps, "idle_steps": self.idle_steps}
        return {**counts, "state": self.simulator.raw_state, "noise": noise}

    def resume(self, progress: dict[str, Any]) -> None:
        self.episodes, self.steps = progress["episodes"], progress["steps"]
        self.simulator.raw_state = progress["state"]
        if "noise" in progress:
            self.idle_steps = progress["idle_steps"]
            self.simulator.rng.restart(progress["noise"][0])
            self.np_random.bit_generator.state = progress["noise"][1]

    def _show(self) -> Any:
        """Observe the new state, and draw it if a person is watching."""
        obs = self.simulator.state
        if self.render_mode is not None:
            self._trail.append(self.simulator.state)
            if self.render_mode == "human":
                self.render()
        if noise := self.world.observation_noise:
            obs[: self.world.noisy] += self.np_random.normal(0, noise, self.world.noisy)
        return obs


def start_state(world: EnvWorld, options: Any) -> Any:
    """The state that the options of `reset` ask for."""
    if options is None:
        return world.start
    if not isinstance(options, Mapping):
        raise TypeError(f'options must be a dict such as {{"state": ...}}, got {checks.brief(options)}')
    for key in options:
        checks.choice("reset option", key, ["state"])
    return world.parse(options["state"], "state") if "state" in options else world.start
