"""One agent's settings, model and running account, as planners and criteria see them."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from olta_gym import checks, jit, kernel
from olta_gym.adapters.features import flatten
from olta_gym.adapters.link import Link
from olta_gym.agents.problem import Problem, Timed, TimedProblem, make_leaf, make_policy
from olta_gym.rng import make_random

MAX_BUDGET = 1_000_000
MAX_HORIZON = 1_000_000
_MAX_NODES = 2**24
_UNLIMITED = 2**62

#: For a world that brings no settings of its own.
DEFAULTS = {"budget": 1000, "horizon": 50, "discount": 0.98, "exploration": 1.4, "normalize": True}
DEFAULT_MAX_CALLS = 4000
_KEYWORDS = [*DEFAULTS, "rollout_policy", "leaf_value", "features", "max_calls", "time_limit", "paired"]


class Search:
    """What a planner works with.

    Planners of your own may read `budget`, `horizon`, `discount`, `exploration`, `rng` (it has `random()`
    and `integers(n)`) and `exhausted`, and call `start`, `legal`, `step` and `evaluate`. States are opaque.
    """

    keywords = frozenset(_KEYWORDS)

    def __init__(self, link: Link, given: Mapping[str, Any], planner: Any, criterion: Any, believed: int) -> None:
        self.world = world = link.world
        self.rng, self.noise = make_random(), link.noise
        leaf, policy = make_leaf(given.get("leaf_value"), world), make_policy(given.get("rollout_policy"), world)
        settings = {**DEFAULTS, "paired": believed > 0, **planner.usual, **world.defaults}
        if not {"budget", "time_limit"} & {*given, *world.defaults}:
            settings["max_calls"] = DEFAULT_MAX_CALLS
        settings |= {**(criterion._preset(settings) if criterion else {}), **planner.defaults}
        if "leaf_value" in given and "rollout_policy" not in given:
            settings["horizon"] = 0  # the leaf value stands in for the rollout
        settings |= {**getattr(leaf, "_preset", dict)(), **given}
        self._check(settings)
        self.given = frozenset(given)
        self.compiled = jit.compilable(world.dynamics, policy, leaf)
        self.paced = self.time_limit is not None or (self.compiled and not world.quick)
        model = Timed(world.dynamics) if self.time_limit and not self.compiled else world.dynamics
        self.angle = -1 if self._features else world.angle
        self.particles: Any = jit.make_rows(believed, world.example, self.compiled) if believed else None
        kind = TimedProblem if isinstance(model, Timed) else Problem
        self.problem = kind(model, policy, leaf, self.horizon, self.discount, self.rng, self.noise, self.particles)
        self.planner: Any = None
        self.state: Any = None
        self.mask = -1
        self.depth = 0  # of the subtree under review
        self.calls = 0
        self.call_limit = _UNLIMITED
        self.deadline = math.inf

    def _check(self, settings: Mapping[str, Any]) -> None:
        choices = max(self.world.actions.count, 2)
        self.budget = checks.whole("budget", settings["budget"], 1, min(MAX_BUDGET, _MAX_NODES // choices))
        self.horizon = checks.whole("horizon", settings["horizon"], 0, MAX_HORIZON)
        self.discount = checks.probability("discount", settings["discount"])
        self.exploration = checks.number("exploration", settings["exploration"], 0, 1e300)
        self.normalize = checks.flag("normalize", settings["normalize"])
        self.paired = checks.flag("paired", settings["paired"])
        self.time_limit = self.max_calls = None
        if "time_limit" in settings:
            self.time_limit = checks.positive("time_limit", settings["time_limit"])
        if "max_calls" in settings:
            self.max_calls = checks.whole("max_calls", settings["max_calls"], 1, _UNLIMITED // 2)
            self.horizon = min(self.horizon, max(self.max_calls // choices - 2, 0))  # try each action
        self._features = settings.get("features")
        if self._features is not None and not callable(self._features):
            raise TypeError(f"features must be a function of obs, got {checks.brief(self._features)}")

    @functools.cached_property
    def plain_features(self) -> int:
        """How many features the dynamics give, where they are the ones in use and a kernel can gather them."""
        return 0 if self._features else self.world.feature_count

    def open(self, started: float) -> None:
        """Start the account of a decision that is bounded in calls or time."""
        if self.max_calls:
            self.call_limit = self.calls + self.max_calls
        if self.time_limit:
            self.deadline = started + self.time_limit
            if isinstance(timed := self.problem.model, Timed):
                timed.start(self.deadline, self.allowed().bit_count())

    def begin_chunk(self) -> float:
        """Note the calls so far, in case an iteration is abandoned, and return the time."""
        if isinstance(timed := self.problem.model, Timed):
            timed.calls = self.calls
        return kernel.clock()

    def count_timed_calls(self) -> None:
        """An iteration was abandoned with its calls uncounted."""
        self.calls = self.problem.model.calls

    def next_chunk(self, chunk: int, started: float) -> int:
        """How many iterations to run before looking at the clock again; 0 when time is up."""
        now = kernel.clock()
        affordable = chunk * min(self.deadline - now, 0.2) / max(now - started, 1e-7)
        if affordable < 1 and (self.compiled or now >= self.deadline) and self.deadline - now < 0.2:
            return 0
        return max(int(min(affordable / 2, chunk * 8)), 1)

    def features(self, states: Sequence[Any]) -> np.ndarray:
        """A row for each state."""
        if self._features is None:
            rows = [self.world.dynamics.features(state) for state in states]
        else:
            rows = [flatten(self._features(self.world.observe(state))) for state in states]
        sizes = [len(row) for row in rows]
        if not 0 < min(sizes) == max(sizes):  # each is filled up with zeros, and ends in its length
            rows = [np.concatenate([row, np.zeros(max(sizes) - len(row)), [len(row)]]) for row in rows]
        return np.nan_to_num(np.array(rows, float), posinf=1e100, neginf=-1e100)

    def belief_features(self) -> np.ndarray:
        if self.compiled and self.plain_features and self.world.quick:
            return self.particles.reshape(len(self.particles), -1)[:, : self.plain_features]
        return self.features(self.believed_states())

    def believed_states(self) -> list[Any]:
        return [jit.load(self.particles, row, None) for row in range(len(self.particles))]

    def allowed(self) -> int:
        """The mask of the current state, narrowed by the one that the user gave."""
        return self.mask & self.world.dynamics.mask(self.state) or self.mask & self.world.actions.everything

    @property
    def exhausted(self) -> bool:
        """Whether the time is up, or `max_calls` has no room for another step and rollout."""
        late = self.time_limit is not None and kernel.clock() >= self.deadline
        return late or self.calls + self.horizon >= self.call_limit

    def start(self) -> Any:
        """The current state, or a sample of it where it is hidden."""
        return self.problem.start(self.state)

    def legal(self, state: Any) -> list[int]:
        """The indices of the actions allowed in a state."""
        mask = self.allowed() if state is self.state else self.world.dynamics.mask(state)
        return [action for action in range(self.world.actions.count) if mask >> action & 1]

    def step(self, state: Any, action: int) -> tuple[Any, float, bool]:
        """One model call: the next state, the reward, and whether the episode ends."""
        action = checks.whole("a planner's action", action, 0, self.world.actions.count - 1)
        model = self.world.dynamics
        self.calls += 1
        state, reward, terminated = model.step(state, action, self.noise)
        return model.keep(state), reward, terminated

    def evaluate(self, state: Any) -> float:
        """The return of a rollout of `horizon` steps, with the leaf value at its end."""
        value, calls = Problem(self.world.dynamics, *self.problem[1:]).evaluate(state)
        self.calls += calls
        return value
