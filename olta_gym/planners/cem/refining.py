"""Refining a plan: probes around it, and then the plans that their slopes propose."""

import numpy as np

from olta_gym.planners.cem.controls import Control, Evaluator, Outcomes
from olta_gym.planners.cem.riccati import Solver
from olta_gym.planners.cem.sampling import curves
from olta_gym.planners.cem.slopes import LocalModel, Probes, regulators

_WIDEST, _NARROWEST = 0.4, 1e-6  # of the probes
_LONGEST_WAIT = 3  # decisions, for the probes of one fit
_UNSTABLE, _RUINOUS = 3.0, 100.0  # stakes that probes lose: where they need a feedback, and where they are too wide
_GLANCE = 4  # steps, of the probes for a first regulator
_HUGE = 1e100


class Refiner:
    """The probes are as wide as the steps that have lately paid. They may be gathered over several decisions."""

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self._evaluator, self._rng, self._solver = evaluator, rng, Solver()
        self._probes: list[Probes] = []
        self._spread, self._radius = np.zeros(0), _WIDEST
        self._steers = False  # feedback keeps probes near an unstable plan, and hides the slopes of a stable one
        self._is_unstable = False
        self.proposals: list[Control] = []
        #: Of the last fit: see `LocalModel`.
        self.gains: np.ndarray | None = None
        self.losses: np.ndarray | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self._probes or self.proposals)

    def move(self, steps: np.ndarray) -> None:
        """To these steps of the old plan, which may lie past its end."""
        self.proposals = [proposal.at(steps) for proposal in self.proposals]
        self._probes = [probes.at(steps) for probes in self._probes if probes.is_real[:, steps[0] :].any()]
        if self.gains is not None and self.losses is not None:
            steps = np.minimum(steps, len(self.gains) - 1)
            self.gains, self.losses = self.gains[steps], self.losses[steps]

    @property
    def _missing(self) -> int:
        """Probes, before a fit."""
        evaluator = self._evaluator
        pairs = 2 + (len(evaluator.start) + evaluator.axes + 3) // 4
        return 2 * pairs * (1 + evaluator.stepper.world.batched) - sum(len(some.rewards) for some in self._probes)

    def probes(self, plan: Control, actions: np.ndarray, room: int) -> list[Control]:
        """Each is jolted quickly and slowly. `actions` are those that the plan plays."""
        count, plan = max(min(self._missing, room), 0), plan if self._steers else Control(actions)
        slow = curves(np.full(count, 4.0), actions.shape, self._rng)
        radius = self._radius if self._evaluator.is_box else _WIDEST  # a small jolt changes no choice
        jolts = radius * (self._rng.standard_normal(slow.shape) + slow) / 1.3
        if count > 1:
            jolts -= jolts.mean(axis=0)
        return [Control(plan.offsets + jolt, plan.gains) for jolt in jolts]

    def first_regulator(self) -> Control | None:
        """By a few short probes."""
        still = np.zeros((_GLANCE, self._evaluator.axes))
        found = self._evaluator.run(self.probes(Control(still), still, self._missing), None, True)
        if found is None or np.count_nonzero((probes := _as_probes(found)).is_real[:, 0]) < 2:
            return None
        with np.errstate(all="ignore"):
            return next(iter(regulators(probes, self._evaluator.start, self._solver, is_noisy=False)), None)

    def is_affordable(self, steps: int) -> bool:
        """A plan that waits long for its slopes falls behind. Only one that may fail needs them even so."""
        calls = _LONGEST_WAIT * self._evaluator.stepper.calls_for_a_decision
        return bool(self._evaluator.failures) or calls >= self._missing * steps

    def note_a_proposal(self, change: np.ndarray, has_paid: bool, is_noisy: bool) -> None:
        """`change` is what the best of them did to the actions. Under noise, narrower probes would show nothing."""
        radius = np.sqrt(self._radius * _size(change) / 3) if has_paid else self._radius / 3
        radius = max(np.sqrt(self._radius * _size(change)), self._radius / 3) if is_noisy else radius
        self._radius = min(max(radius, _NARROWEST), _WIDEST)
        self._steers = self._steers == has_paid or bool(self._evaluator.failures) or is_noisy
        self._steers |= self._is_unstable

    def note_a_loss(self, stakes: float) -> None:
        """Of the probes. It grows with the square of their width, and is vast where the bounds are generous."""
        self._is_unstable = stakes > _UNSTABLE
        if stakes > _RUINOUS:
            self._radius = max(self._radius / np.sqrt(stakes / _RUINOUS), _NARROWEST)

    def note_a_jump(self, change: np.ndarray) -> None:
        """Sampling has moved the plan."""
        self._radius = min(max(self._radius, _size(change) / 6), _WIDEST)

    def learn(self, found: Outcomes, is_falling: bool, is_noisy: bool) -> None:
        """From the runs of some probes."""
        self._probes.append(_as_probes(found))
        if self._missing > 0:
            return
        probes, self._probes = Probes(*map(np.concatenate, zip(*self._probes, strict=True))), []
        if np.count_nonzero(probes.is_real[:, 0]) < 2:
            self._radius /= 3
            return
        if is_falling:  # runs must fall to all sides
            self._radius = max(self._radius, _WIDEST * self._rng.random())
        self._note_the_spread(probes.features[:, 1:][probes.is_real])
        with np.errstate(all="ignore"):
            model, only_survival = LocalModel(probes, self._spread, self._solver), self._evaluator.only_survival_pays
            self.gains, self.losses = model.feedback()
            is_unsteady = self._evaluator.failures or ((is_noisy or self._is_unstable) and self._evaluator.is_box)
            self.proposals = regulators(probes, self._evaluator.start, self._solver, is_noisy) if is_unsteady else []
            self.proposals += [] if only_survival else model.improvements()

    def _note_the_spread(self, features: np.ndarray) -> None:
        """A run that diverges must not count for much."""
        gaps = abs(features - np.median(features, axis=0))
        usual = np.median(gaps, axis=0)
        spread = np.minimum(gaps.mean(axis=0), np.where(usual > 0, 10 * usual, np.inf))
        self._spread = np.maximum(self._spread, spread) if len(self._spread) == len(spread) else spread


def _as_probes(found: Outcomes) -> Probes:
    assert found.features is not None
    is_real = np.arange(found.rewards.shape[1]) < (found.runs.steps - (found.runs.ends != 0))[:, None]
    is_real &= (abs(found.rewards) < _HUGE) & (abs(found.features[:, 1:]) < _HUGE).all(axis=2)
    return Probes(found.features, found.actions, found.rewards, is_real)


def _size(change: np.ndarray) -> float:
    return float(np.sqrt(np.square(change).mean()))
