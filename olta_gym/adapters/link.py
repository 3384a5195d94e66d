"""An agent's line to the thing that it plays."""

from collections.abc import Mapping
from typing import Any

from olta_gym import checks
from olta_gym.adapters.features import equal, flatten
from olta_gym.model import World

NEVER_RESET = "the env was never reset; call obs, info = env.reset() before agent.act(obs)"
ANOTHER_ENV = (
    "obs has changed and the agent's env has not; it takes the state from that env, so make it on the one you step"
)


class Link:
    """Reads the state from an observation, for a world with no env behind it."""

    #: Whether `enter` and `leave` have work to do.
    guarded = False
    observation_space: Any = None

    def __init__(self, world: World) -> None:
        self.world = world
        self.noise = world.make_rng()  # what the simulations draw from
        self.read: Any = world.sensor.read if world.sensor else world.parse

    def mask(self, info: Any) -> int:
        """The actions that `info` allows, as bits; -1 for all."""
        if not isinstance(info, Mapping):
            raise TypeError(f"info must be the dict that reset or step returned, got {checks.brief(info)}")
        mask = info.get("action_mask")
        return -1 if mask is None or not self.world.actions.count else self._bits(mask)

    def _bits(self, mask: Any) -> int:
        return self.world.actions.bits(mask)  # type: ignore[union-attr]

    def steps_since(self, reading: Any) -> int:
        """The env's steps since this was last asked: -1 after a reset, and 1 where nobody can tell."""
        return 1

    def enter(self) -> None:
        """Before simulating."""

    def leave(self) -> None:
        """After simulating."""


class NativeLink(Link):
    """To one of our envs. With `from_env`, observations were changed on the way and the env has the state."""

    def __init__(self, env: Any, observation_space: Any, from_env: bool) -> None:
        super().__init__(env.simulator._world)
        self._env, self.observation_space = env, observation_space
        self._episodes = self._steps = -1
        self._reading: Any = None
        self._detached = False
        self._seen: Any = None
        if from_env:
            self.read = self._read_env

    def _read_env(self, obs: Any) -> Any:
        checks.refuse_reset_pair(obs)
        if not self._env._episodes:
            raise ValueError(NEVER_RESET)
        before, self._seen = self._seen, (self._env._progress(), flatten(obs, lenient=True))
        if before and before[0] == self._seen[0] and not equal(before[1], self._seen[1]):
            self._seen = before
            raise ValueError(ANOTHER_ENV)
        return self._env.simulator._state

    def steps_since(self, reading: Any) -> int:
        env = self._env
        steps = env._steps - self._steps if env._episodes == self._episodes else -1
        # An agent that was pickled, or plays a twin of its env, sees new observations on a stopped clock.
        self._detached = steps == 0 and (self._detached or reading != self._reading)
        self._episodes, self._steps, self._reading = env._episodes, env._steps, reading
        return 1 if self._detached else steps
