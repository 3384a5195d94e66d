"""The records that the loop and the optimisers hand to each other."""

from typing import NamedTuple, Protocol

import numpy as np

from olta_gym.model import Rows
from olta_gym.planners.stepping.runs import join

_ROUNDING = 1e-7  # as a share of the largest number in a column
_ABRUPT = 1e-4
_NEAR_ZERO = 1e-6


class Plan(NamedTuple):
    """The action of a step is `offsets[step] + gains[step] @ features`, clipped to the range from −1 to 1."""

    offsets: np.ndarray  # [step, axis]
    gains: np.ndarray | None = None  # [step, axis, feature]
    #: Whether the user's policy picks the actions instead. The offsets then give only the length.
    is_users_policy: bool = False

    def shifted(self, played: int, steps: int) -> "Plan":
        """Drop the steps that were played, and cut or extend the rest to a length. The last step is repeated."""
        gains = None if self.gains is None else shifted(self.gains, played, steps)
        return Plan(shifted(self.offsets, played, steps), gains, self.is_users_policy)

    def with_feedback(self, gains: np.ndarray, features: np.ndarray) -> "Plan":
        """Return the plan that plays these offsets wherever it meets these features. One that has gains keeps them."""
        if self.gains is not None:
            return self
        return Plan(self.offsets - np.einsum("saf,sf->sa", gains, features[:-1]), gains)

    def followed_by(self, steps: int, other: "Plan") -> "Plan":
        """Return this plan's first steps, and then all of another's."""
        offsets = np.concatenate([self.offsets[:steps], other.offsets])
        either = other.gains if self.gains is None else self.gains
        if either is None:
            return Plan(offsets)
        gains = np.zeros((len(offsets), *either.shape[1:]))
        if self.gains is not None:
            gains[:steps] = self.gains[:steps]
        if other.gains is not None:
            gains[steps:] = other.gains
        return Plan(offsets, gains)


def shifted(rows: np.ndarray, played: int, count: int) -> np.ndarray:
    """Return `count` rows from row `played` on. The last row is repeated as often as it takes."""
    return rows[np.minimum(np.arange(played, played + count), len(rows) - 1)]


class Rollout(NamedTuple):
    """One simulation of a plan. Past an early end its rewards are zero, and its last features are repeated."""

    actions: np.ndarray  # [step, axis]
    features: np.ndarray  # [step + 1, feature], from the first state to the last
    rewards: np.ndarray  # [step]
    #: The state after each step that was taken.
    states: Rows
    #: Zero, or why the episode ended: `model.TERMINATED` or `model.TRUNCATED`.
    end: int = 0
    #: The discounted return, with what the state after the last step is taken to be worth.
    value: float = 0.0
    #: Whether a simulation can start from any of its states.
    has_checkpoints: bool = False
    #: Whether a part of it was taken from another rollout, on the grounds that their features met.
    is_spliced: bool = False

    @property
    def steps(self) -> int:
        """The number of steps that were taken."""
        return len(self.states)

    def tracking(self, gains: np.ndarray | None, change: np.ndarray | float = 0.0) -> Plan:
        """Return the plan that plays these actions, plus a change, wherever it meets these features."""
        plan = Plan(self.actions + change)
        return plan if gains is None else plan.with_feedback(gains, self.features)

    def part(self, start: int, stop: int) -> "Rollout":
        """Return some of its steps, with no value."""
        return Rollout(
            self.actions[start:stop],
            self.features[start : stop + 1],
            self.rewards[start:stop],
            self.states[start:stop],
            self.end if stop >= self.steps else 0,
            has_checkpoints=self.has_checkpoints,
            is_spliced=self.is_spliced,
        )

    def followed_by(self, other: "Rollout") -> "Rollout":
        """Return it joined with a rollout that starts where it stops, with no value."""
        return Rollout(
            np.concatenate([self.actions, other.actions]),
            np.concatenate([self.features, other.features[1:]]),
            np.concatenate([self.rewards, other.rewards]),
            join([self.states, other.states]),
            other.end,
            has_checkpoints=self.has_checkpoints and other.has_checkpoints,
            is_spliced=self.is_spliced or other.is_spliced,
        )

    def padded(self, plan: Plan) -> "Rollout":
        """Return it with the length of its plan, if it has ended sooner."""
        missing = len(plan.offsets) - len(self.rewards)
        if not missing:
            return self
        return self.shifted(0, len(plan.offsets))._replace(rewards=np.pad(self.rewards, (0, missing)))

    def shifted(self, played: int, steps: int) -> "Rollout":
        """Return a guess at the rollout of the shifted plan. Its states and its value are not brought up to date."""
        return self._replace(
            actions=shifted(self.actions, played, steps),
            features=shifted(self.features, played, steps + 1),
            rewards=shifted(self.rewards, played, steps),
        )

    def parts_from(self, other: "Rollout") -> bool:
        """Tell whether two rollouts differ abruptly. Rounding errors can grow as large, but only by degrees."""
        ours = np.column_stack([self.features[1:], np.nan_to_num(self.rewards, neginf=0.0)])
        theirs = np.column_stack([other.features[1:], np.nan_to_num(other.rewards, neginf=0.0)])
        gaps = (abs(ours - theirs) / (abs(ours).max(axis=0) + _NEAR_ZERO)).max(axis=1)
        return bool(gaps[np.argmax(gaps > _ROUNDING)] > _ABRUPT)


class Incumbent(NamedTuple):
    """What an optimiser is told of the best plan so far."""

    #: Its rollout: the nominal trajectory.
    nominal: Rollout
    gains: np.ndarray | None
    #: The steps of the episode that lie before the plan's first.
    time: int
    #: Whether the episode goes on after the plan's last step.
    goes_on: bool
    is_noisy: bool
    #: Whether the plan ends the episode, and not because its time is up.
    ends_early: bool = False


class Proposal(NamedTuple):
    """Candidates to simulate. If there is a `window`, they differ from the nominal actions only in those steps."""

    plans: list[Plan]
    window: range | None = None
    #: Whether the optimiser is in the middle of something, so that its next proposal should follow at once.
    keeps_turn: bool = False


class Optimiser(Protocol):
    """An optimiser proposes candidates, and learns from their rollouts. It knows nothing of the others."""

    def propose(self, incumbent: Incumbent, fewest: int, most: int) -> Proposal:
        """Return as many candidates as suit the method, but at least `fewest`. No more than `most` are simulated."""

    def learn(self, rollouts: list[Rollout], advantages: np.ndarray) -> Plan | None:
        """Learn from the rollouts of the first candidates, and from what each earned more than the incumbent.

        A method that plays a plan without testing it returns that plan.
        """
