"""An agent's line to the thing that it plays."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from olta_gym.actions import ActionList
from olta_gym.adapters.features import equal, flatten
from olta_gym.messages import checks
from olta_gym.model import Action, World

NEVER_RESET = "the env was never reset; call obs, info = env.reset() before agent.act(obs)"
ANOTHER_ENV = (
    "obs has changed and the agent's env has not; it takes the state from that env, so make it on the one you step"
)
COPIED_ALONE = (
    "this agent was pickled or copied, and takes the state from its own copy of the env, which nobody steps. Pickle or "
    "copy the two together, as (env, agent), and step that env; or make a new agent on the env that you step"
)
NO_ACTION = "the action mask allows no action in this state"

ALL_ACTIONS = -1  # as bits
#: In place of a number of steps: the env was reset, or changed from outside.
NEW_EPISODE = -1

#: The state, or what the sensor read; the actions that `info` allows, as bits; and the env's steps since the last
#: decision, which are 1 where nobody can tell.
Reading: TypeAlias = tuple[Any, int, int]


class Knowledge(NamedTuple):
    """Which of the settings the user gave that limit what the agent knows of its env."""

    resample: bool = False
    set_state: bool = False
    observations_only: bool = False


def checked_info(info: Any) -> Mapping[str, Any]:
    if not isinstance(info, Mapping):
        raise TypeError(f"info must be the dict that reset or step returned, got {checks.brief(info)}")
    return info


class Link:
    """Reads the state from an observation, for a world with no env behind it."""

    observation_space: Any = None
    #: Before a step limit that the planner may see ends the episode; -1 where there is none.
    steps_left = -1
    #: Whether a decision may raise `LateWrite`.
    needs_audits = False
    #: Whether it came out of a pickle or a deep copy, and so may have an env that nobody else holds.
    is_a_copy = False

    def __init__(self, world: World) -> None:
        self.world = world
        self.noise = world.make_rng()  # what the simulations draw from
        self._parse: Any = world.sensor.read if world.sensor else world.parse

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, is_a_copy=True)

    def refusal(self, words: str) -> ValueError:
        """For an env that is not in step with the observations."""
        return ValueError(f"{words}. It may be that {COPIED_ALONE}" if self.is_a_copy else words)

    def read(self, obs: Any, info: Any, played: Any) -> Reading:
        """Start a decision. `played` is the action since the last one, or None. Bad input changes nothing."""
        mask, state = self._info_mask(info), self._parse(obs)
        if self.world.strict_masks and not self.world.sensor and not mask & self.world.dynamics.mask(state):
            raise ValueError(NO_ACTION)
        return state, mask, 1

    def _info_mask(self, info: Any) -> int:
        mask = None if info is None else checked_info(info).get("action_mask")
        if mask is None or not isinstance(self.world.actions, ActionList):
            return -1
        if not (bits := self.world.actions.bits(mask)):
            raise ValueError(NO_ACTION)
        return bits

    def to_user(self, action: Action) -> Any:
        """To be played in the state that `read` gave."""
        return self.world.actions.to_user(action)

    def as_played(self, action: Action) -> Any:
        """What `to_user` made of it."""
        return self.world.actions.to_user(action)

    def start_episode(self) -> None:
        """The agent takes what `read` gave for the start of an episode."""

    def start_again(self) -> None:
        """After a `LateWrite`, with the state that `read` gave."""

    def leave(self) -> None:
        """End a decision."""


class NativeLink(Link):
    """To one of our envs. With `from_env`, observations were changed on the way and the env has the state."""

    def __init__(self, env: Any, observation_space: Any, from_env: bool) -> None:
        super().__init__(env.simulator.world)
        self._env, self.observation_space = env, observation_space
        self._episodes = self._steps = -1
        self._state: Any = None
        self._detached = False
        self._seen: Any = None
        if from_env:
            self._parse = self._read_env

    def _read_env(self, obs: Any) -> Any:
        checks.refuse_reset_pair(obs)
        if not self._env.episodes:
            raise self.refusal(NEVER_RESET)
        place = self._env.episodes, self._env.steps, self._env.simulator.raw_state
        before, self._seen = self._seen, (place, flatten(obs, lenient=True))
        if before and before[0] == place and not equal(before[1], self._seen[1]):
            self._seen = before
            raise self.refusal(ANOTHER_ENV)
        return self._env.simulator.raw_state

    def read(self, obs: Any, info: Any, played: Any) -> Reading:
        mask = -1 if info is None else self._info_mask(info)
        state, env = self._parse(obs), self._env
        steps = env.steps - self._steps if env.episodes == self._episodes else -1
        # An agent that was pickled, or plays a twin of its env, sees new observations on a stopped clock.
        self._detached = steps == 0 and (self._detached or state != self._state)
        self._episodes, self._steps, self._state = env.episodes, env.steps, state
        return state, mask, 1 if self._detached else steps
