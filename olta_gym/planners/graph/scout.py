"""The check of a graph that leaves out the clock."""

import enum
import math

import numpy as np

from olta_gym.model import Rows
from olta_gym.planners.graph.store import Graph
from olta_gym.planners.stepping.runs import Runs
from olta_gym.planners.stepping.stepper import Stepper

_STRAYING = 0.3  # the chance of a random action
_RETRIES = 3  # of a step that ends the episode early, before it goes back to the state before
_FIRST_TRIES = 50  # and as many again for every ten steps that a walk has got through
_LONGEST = 500  # steps


class Finding(enum.Enum):
    """What a step of the scout has shown."""

    NOTHING = "the time made no difference"
    THE_END = "the episode ends at this time"
    TIME_MATTERS = "the same step came out otherwise at another time"
    NO_CALLS = "the limits allowed no step"


class Scout:
    """It walks to the episode's end, mostly by the graph's policy, and takes each step twice on the same noise.

    Once it steps from its own state, and once from the earlier one that stands for it in the graph.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._rng = np.random.default_rng(stepper.simulation.rng.bits())
        self._trail: list[Rows] = []  # the states of the walk under way
        self._tries = 0
        self._retries = 0
        #: The time up to which its walks have got.
        self.furthest = 0
        #: The walks that it has finished, and its model calls.
        self.walks = 0
        self.calls = 0

    def step(self, graph: Graph, root: Rows, policy: np.ndarray) -> Finding:
        """Take one step. A new walk starts at the `root`. The `policy` has an action for some of the first nodes."""
        clock = graph.clock
        assert clock is not None
        self._trail = self._trail or [root]
        state = self._trail[-1]
        if graph.room < 1 or self._stepper.calls_left < 2:
            return Finding.NO_CALLS
        node = graph.place(state)
        allowed = np.flatnonzero(self._stepper.allowed(state)[0])
        earlier = graph.states[node : node + 1]
        action = int(self._rng.choice(allowed))
        knows_the_way = node < len(policy) and policy[node] in allowed and not self._retries
        if knows_the_way and self._rng.random() > _STRAYING:
            action = int(policy[node])
        if not np.array_equal(allowed, np.flatnonzero(self._stepper.allowed(earlier)[0])):
            return Finding.TIME_MATTERS
        seed = int(self._rng.integers(2**62))
        time = clock.times(state)[0]
        late = self._run(state, action, seed)
        early = late if clock.times(earlier)[0] == time else self._run(earlier, action, seed)
        if not (len(late.ends) and len(early.ends)):
            return Finding.NO_CALLS
        self.furthest = max(self.furthest, int(time) + 1)
        is_last = clock.steps_left(state)[0] == 1
        if not _agree(graph, late, early) or (not late.ends[0] and clock.times(late.states)[0] != time + 1):
            return Finding.TIME_MATTERS
        if late.ends[0] and not early.ends[0] and not is_last:
            clock.end = int(time) + 1
            self._go_on(late, is_last=True)
            return Finding.THE_END
        if not late.ends[0] and (early.ends[0] or time + 1 == clock.end):
            return Finding.TIME_MATTERS
        self._go_on(late, is_last)
        return Finding.NOTHING

    def _run(self, state: Rows, action: int, seed: int) -> Runs:
        self.calls += 1
        return self._stepper.run(state, np.zeros(1, int), np.array([[action]]), seed)

    def _go_on(self, step: Runs, is_last: bool) -> None:
        self._tries += 1
        self._retries = self._retries + 1 if step.ends[0] else 0
        if not step.ends[0]:
            self._trail.append(step.states)
        elif self._retries > _RETRIES:
            self._trail.pop()
            self._retries = 1
        steps = len(self._trail)
        if is_last or not 0 < steps <= _LONGEST or self._tries > _FIRST_TRIES * (1 + steps / 10):
            self._trail = []
            self._tries = 0
            self._retries = 0
            self.walks += 1


def _agree(graph: Graph, late: Runs, early: Runs) -> bool:
    """Tell whether two steps have earned the same, and have come to the same state but for the time."""
    if graph.keys(late.states) != graph.keys(early.states):
        return False
    reward = late.rewards[0, 0]
    earlier_reward = early.rewards[0, 0]
    # Without noise, the shortest way to a goal stays the best if its prize falls with the time.
    pays_for_haste = bool(early.ends[0]) and not graph.is_noisy and 0 < reward < earlier_reward
    return pays_for_haste or math.isclose(reward, earlier_reward)
