"""What a planner needs of a world, and a simulator over one."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from olta_gym.actions import ActionBox, ActionList
from olta_gym.jit import inline
from olta_gym.kernel import Kernel
from olta_gym.rng import PythonRandom, make_random, seed_for


class Dynamics(Protocol):
    """The rules, as the search calls them. A NamedTuple with `jit.compiled_methods` runs compiled.

    A state is a value that no method changes; compiled, it is a number or a tuple of numbers of one type.
    An action is an index, or a tuple of floats where actions are continuous.
    """

    def choices(self) -> int:
        """The number of actions."""

    def mask(self, state: Any) -> int:
        """Bit i is set if action i is allowed. A step into a state with none ends the episode."""

    def step(self, state: Any, action: Any, rng: Any) -> tuple[Any, float, bool]:
        """Sample the next state, the reward, and whether the episode ends."""

    def keep(self, state: Any) -> Any:
        """The state that `step` just returned, in a form that outlasts further steps."""

    def rollout_action(self, state: Any, rng: Any) -> Any:
        """The default policy."""

    def features(self, state: Any) -> Any:
        """The numbers that criteria compare."""

    def observation(self, state: Any, out: np.ndarray) -> Any:
        """The state as users see it. An array is written to `out`."""


class Sensor(Protocol):
    """How observations relate to states, where the state is hidden."""

    #: A belief whose best log-likelihood is no higher has lost track of the state.
    hopeless: float

    def read(self, obs: Any) -> Any:
        """Check an observation, and put it in the form that the other methods take."""

    def log_likelihood(self, reading: Any, states: Any) -> np.ndarray:
        """For each state, the log of the reading's density, up to a constant."""

    def guess(self, reading: Any, count: int, rng: np.random.Generator) -> Any:
        """States drawn from a flat prior and weighted by this reading alone; None if there is no such prior."""


class World:
    """Dynamics, with the Python side that speaks to users. One world serves any number of agents."""

    dynamics: Any
    actions: ActionList | ActionBox
    observation_size = 0
    observes_integers = False
    #: The length of `dynamics.features`, where it is the same for all states.
    feature_count = 0
    #: Agent settings and criterion thresholds that suit this world.
    defaults: Mapping[str, Any] = {}
    thresholds: Mapping[str, float] = {}
    reward_range: tuple[float, float] | None = None
    #: The model calls of a typical OLUCT decision at those settings, or 0.
    usual_calls = 0
    #: The feature that is an angle, or -1.
    angle = -1
    #: Whether a masked action must never be simulated. In our envs it is only pointless.
    strict_masks = False
    #: Whether states come from a finite set.
    discrete = False
    sensor: Sensor | None = None
    #: A state of the right form, for a compiled world with a sensor.
    example: Any = None
    prior: Callable[..., Any] | None = None
    #: Whether a step is known to take nanoseconds, so that the search need not watch the clock for Ctrl-C.
    quick = False
    #: Rules of a world that can be compiled draw from `rng.Random`, also when they run interpreted.
    compilable = True

    def parse(self, obs: Any, name: str = "obs") -> Any:
        """The state that an observation stands for. This is the door to compiled code: check everything."""
        raise NotImplementedError

    def observe(self, state: Any) -> Any:
        if self.observes_integers:
            return int(state)
        return self.dynamics.observation(state, np.empty(self.observation_size))

    def leaf_values(self) -> Mapping[str, Callable[[], Any]]:
        """Makers of the estimates that `leaf_value=` accepts by name."""
        return {}

    def allow_restarts(self) -> None:
        """Prepare for a planner that steps from the states that it kept."""

    def explain(self, error: Exception) -> Exception:
        """What to raise when Numba cannot compile the search."""
        return TypeError("Numba cannot compile a function that you gave, as it says above")

    def make_rng(self) -> Any:
        return make_random() if self.compilable else PythonRandom()


@inline
def _transition(dynamics: Any, rng: Any, state: Any, action: Any) -> Any:
    applied = dynamics.slip(action, rng)
    return applied, dynamics.move(state, applied, rng)


class Simulator:
    """The state of one of our environments, with its dynamics and a stream of noise.

    `env.unwrapped.simulator` is the live one: stepping it moves the env. Step a `clone()` to look ahead.
    """

    def __init__(self, world: World, state: Any, seed: int | None = None) -> None:
        self._world = world
        self._state = state
        self._rng = make_random(seed_for("simulator", seed))
        self._kernel = Kernel(_transition, world.dynamics, self._rng)

    @property
    def state(self) -> Any:
        """The state, in the form of an observation without noise."""
        return self._world.observe(self._state)

    @state.setter
    def state(self, state: Any) -> None:
        self._state = self._world.parse(state, "state")

    def step(self, action: Any) -> tuple[Any, float, bool]:
        """Sample one transition: `(obs, reward, terminated)`."""
        reward, terminated, _ = self._advance(action)
        return self.state, reward, terminated

    def clone(self, seed: int | None = None) -> "Simulator":
        """A simulator in the same state, with noise of its own."""
        return Simulator(self._world, self._state, seed)

    def __copy__(self) -> "Simulator":
        return copy.deepcopy(self)

    def _advance(self, action: Any) -> tuple[float, bool, dict[str, Any]]:
        """The reward, whether the episode ended, and what happened."""
        actions = self._world.actions
        applied, outcome = self._kernel.call(self._state, intended := actions.from_user(action))
        self._state, reward, terminated, crashed = outcome
        events = {
            "applied_action": actions.to_user(applied),
            "misstepped": applied != intended,
            "crashed": bool(crashed),
        }
        return reward, bool(terminated), events
