"""What a planner needs of a world, and a simulator over one."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from olta_gym.actions import ActionBox, ActionList
from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel
from olta_gym.compiled.rng import Jumping, PythonRandom, Random, make_random, seed_for

#: A value that no method changes. Compiled, it is a number or a tuple of numbers of one type.
State: TypeAlias = Any
#: An index, or a tuple of floats where actions are continuous.
Action: TypeAlias = Any
#: Many states: a list, or compiled an array with a row for each.
Rows: TypeAlias = Any
#: What `step` may return in place of True. An env that is truncated could have gone on.
TERMINATED, TRUNCATED = 1, 2
#: A model's reward of minus infinity, or of less than this, counts as this and ends the episode. Sums stay finite.
FORBIDDEN = -1e100
#: A mean of rewards below this has a forbidden step in it.
PARTLY_FORBIDDEN = 1e-10 * FORBIDDEN
Noise: TypeAlias = Random | PythonRandom


class BadStep(ValueError):
    """A step whose reward is NaN or plus infinity."""


class LateWrite(Exception):
    """A simulated step has changed what all simulations shared, so the decision must start again."""


class Dynamics(Protocol):
    """The rules, as the search calls them. A NamedTuple with `jit.compiled_methods` runs compiled."""

    def choices(self) -> int:
        """The number of actions."""

    def mask(self, state: State) -> int:
        """Bit i is set if action i is allowed. A step into a state with none ends the episode."""

    def step(self, state: State, action: Action, rng: Any) -> tuple[State, float, bool]:
        """Sample the next state, the reward, and whether the episode ends."""

    def keep(self, state: State) -> State:
        """The state that `step` just returned, in a form that outlasts further steps."""

    def rollout_action(self, state: State, rng: Any) -> Action:
        """The default policy."""

    def features(self, state: State) -> Any:
        """The numbers that criteria compare."""

    def observation(self, state: State, out: np.ndarray) -> Any:
        """The state as users see it. An array is written to `out`."""


class Streams(Protocol):
    def restart(self, seed: int) -> None:
        """Of all that the dynamics draw from, so that a run's noise depends on its seed alone."""


class Policy(Protocol):
    @property
    def choose(self) -> Callable[[Dynamics, State, Noise], Action]:
        """The next action of a rollout."""


class Leaf(Protocol):
    def estimate(self, model: Any, state: State, rng: Noise) -> float:
        """The return from a state on."""


class Guide(Protocol):
    """What a world knows that lets a wide beam search to the end of an episode."""

    #: The steps for which an action is worth holding.
    hold: int
    #: The one to search in: this one, or where it has noise, a stand-in with none and with room for error.
    world: "World"

    def rivals(self, state: State) -> Sequence[Leaf]:
        """Estimates that each lead to the end by another way, the most promising first."""

    def cells(self, states: Rows) -> np.ndarray:
        """For each state an integer, which those share that are too alike to keep more than one."""


class NamedLeaf(NamedTuple):
    """An estimate that `leaf_value=` accepts by name, the settings that suit it, and any guide that goes with it."""

    make: Callable[[], Leaf]
    settings: Mapping[str, Any]
    guide: Callable[[], Guide] | None = None


class Sensor(Protocol):
    """How observations relate to states, where the state is hidden."""

    #: A belief whose best log-likelihood is no higher has lost track of the state.
    hopeless: float

    def read(self, obs: Any) -> Any:
        """Check an observation, and put it in the form that the other methods take."""

    def log_likelihood(self, reading: Any, states: Any, rng: np.random.Generator) -> np.ndarray:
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
    #: The discount that is a part of the task, if there is one.
    discount: float | None = None
    #: A named leaf value with which `beam` is the default planner here.
    leaf_for_beam: str | None = None
    reward_range: tuple[float, float] | None = None
    #: The model calls of a typical OLUCT decision at those settings, or 0.
    usual_calls = 0
    #: The feature that is an angle, or -1.
    angle = -1
    #: Whether a masked action must never be simulated. In our envs it is only pointless.
    strict_masks = False
    #: Whether simulations end where a `TimeLimit` would end the episode.
    sees_step_limit = False
    #: Whether a state may hold more than its features show.
    hides_state = False
    #: Whether a step from a kept state gives what it would have given there and then.
    is_exact = True
    #: Whether the planner sees other observations than the user, as wrappers that change only those are left out.
    hides_observations = False
    #: It rises when the user has changed the rules, as no step and no reset would.
    revision = 0
    #: Whether `keys` are equal for equal states.
    has_keys = True
    #: Whether its steps may read what we cannot watch, so that they can change with no sign.
    may_change_unseen = False
    #: Whether its only reward is for reaching a goal, and falls with a count of steps that `keys` leaves out.
    pays_for_haste = False
    #: Whether states come from a finite set.
    discrete = False
    sensor: Sensor | None = None
    #: Whether its dynamics have `observation_code(state, rng)`, which draws an observation and returns its code.
    draws_observations = False
    #: A state of the right form, for a compiled world with a sensor.
    example: Any = None
    prior: Callable[..., Any] | None = None
    #: Whether a step is known to take nanoseconds, so that the search need not watch the clock for Ctrl-C.
    quick = False
    #: Rules of a world that can be compiled draw from `rng.Random`, also when they run interpreted.
    compilable = True
    #: Whether the model is to be called with many states at once.
    batched = False
    #: Whether JAX compiles whole batches of its rollouts.
    is_traced = False
    #: Whether its own features are those of the user's function, which planners then need not call.
    applies_features = False

    def parse(self, obs: Any, name: str = "obs") -> State:
        """The state that an observation stands for. This is the door to compiled code: check everything."""
        raise NotImplementedError

    def observe(self, state: State) -> Any:
        if self.observes_integers:
            return int(state)
        return self.dynamics.observation(state, np.empty(self.observation_size))

    def peek(self, state: State) -> Any:
        """As `observe`, for a reader that will not change it."""
        return self.observe(state)

    @property
    def innermost(self) -> "World":
        """The world that this one is built on, or else itself."""
        return self

    def code_of(self, obs: object) -> float:
        """Return the code of a real observation, where it `draws_observations`."""
        raise NotImplementedError

    def check_params(self, params: object) -> None:
        """Raise if these cannot be the `params` of a decision. None stands for those of the last one."""
        if params is not None:
            raise TypeError("params is for a Model; with an env, set the env's own attributes")

    def take_params(self, params: object) -> None:
        """Use these from now on. If they differ from the last ones, the `revision` rises."""

    def leaf_values(self) -> Mapping[str, NamedLeaf]:
        return {}

    def forgiving(self) -> Dynamics:
        """Where they are compiled, dynamics in which a `BadStep` is a forbidden one."""
        return self.dynamics

    def prepare(self, restarts: bool, counts_down: bool) -> None:
        """Say whether the planner steps from the states that it kept, and if simulations end at the step limit."""

    def keys(self, states: Rows) -> list[Hashable]:
        """For each state a key, which is equal only where the same can follow, given the same steps left."""
        if isinstance(states, list):
            return states
        rows = np.column_stack([states]) + 0  # adding turns -0.0 into 0.0
        return np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist()

    def looks(self, states: Rows) -> list[Hashable]:
        """For each state a key of what can be seen of it; no keys where that is all of it."""
        return []

    def weigh(self, state: State) -> int:
        """About how many bytes it takes to keep a state."""
        return 200 + 16 * np.size(state)

    def edition(self) -> Hashable:
        """A key of the rules. When it changes, the states and transitions sampled before are void."""
        return None

    def steps_left(self, states: Rows) -> np.ndarray | None:
        """Of each state, where a step past the end of its own episode could fail. -1 stands for no limit."""
        return None

    def is_as_predicted(self, state: State, predicted: State) -> bool:
        """For a real state that has the predicted one's features."""
        return True

    def audit(self) -> None:
        """Raise `LateWrite` if the simulations since the last audit cannot be trusted."""

    def release(self) -> None:
        """Give back what simulations have borrowed from the live env."""

    def explain(self, error: Exception) -> Exception:
        """What to raise when Numba cannot compile the search."""
        return TypeError("Numba cannot compile a function that you gave, as it says above")

    def streams(self, noise: Noise) -> Streams:
        return noise if isinstance(noise, Random) else Jumping(noise)

    def make_rng(self) -> Noise:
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
        self.world = world
        self.raw_state = state
        self.rng = make_random(seed_for("simulator", seed))
        self._kernel = Kernel(_transition, world.dynamics, self.rng)

    @property
    def state(self) -> Any:
        """The state, in the form of an observation without noise."""
        return self.world.observe(self.raw_state)

    @state.setter
    def state(self, state: State) -> None:
        self.raw_state = self.world.parse(state, "state")

    def step(self, action: Any) -> tuple[Any, float, bool]:
        """Sample one transition: `(obs, reward, terminated)`."""
        reward, terminated, _ = self.advance(action)
        return self.state, reward, terminated

    def clone(self, seed: int | None = None) -> "Simulator":
        """A simulator in the same state, with noise of its own."""
        return Simulator(self.world, self.raw_state, seed)

    def __copy__(self) -> "Simulator":
        return copy.deepcopy(self)

    def advance(self, action: Any) -> tuple[float, bool, dict[str, Any]]:
        """The reward, whether the episode ended, and what happened."""
        actions = self.world.actions
        applied, outcome = self._kernel.call(self.raw_state, intended := actions.from_user(action))
        self.raw_state, reward, terminated, crashed = outcome
        events = {
            "applied_action": actions.to_user(applied),
            "misstepped": applied != intended,
            "crashed": bool(crashed),
        }
        return reward, bool(terminated), events
