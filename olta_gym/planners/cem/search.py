"""One search of the cem planner: for a sequence, and then for a feedback where that may do better."""

import math
from typing import NamedTuple

import numpy as np

from olta_gym.planners.cem.controls import Control, Gain, Judge
from olta_gym.planners.cem.gains import CONFIRMATIONS, SURVEY_CALLS, GainSearch, confirmed, survey
from olta_gym.planners.cem.noise import Noise, listen
from olta_gym.planners.cem.sequences import SequenceSearch
from olta_gym.planners.cem.tracking import calls_to_track, tracking
from olta_gym.planners.pace import Pace
from olta_gym.planners.settings import Settings, in_force

SCOUTING_HORIZON = 250
MOST_AXES = 8  # that add to the budget, or get a constant rival
_HORIZON, _BALANCING_HORIZON = 30, 90
_UNCHECKED_HORIZON, _WARY_HORIZON = 22, 45  # under noise: where no feedback checks it, and where runs can fail
_UNSTABLE = 0.25  # the share of random sequences that fail, above which a world needs feedback
_FEWEST_RUNS = 40  # of a search
_SAMPLES, _MOST_SAMPLES = 3, 12  # of the noise: to compare plans on, and to search on where calls abound
_PERSISTENCE = 40  # times the budget, for a gain that does not fail


class Result(NamedTuple):
    control: Control
    #: Whether the best bare sequence failed.
    has_failed: bool
    #: Whether feedback was searched for because many sequences fail.
    needs_balance: bool


class Search:
    """The first search of an episode, and any whose plan fails, also tries feedback over a long horizon.

    It keeps the feedback if that outlasts the sequences, reaches a goal, or earns more. Under noise a bare sequence
    gets a feedback that tracks its path.
    """

    def __init__(self, settings: Settings, judge: Judge, rng: np.random.Generator, pace: Pace) -> None:
        self._settings, self._judge, self._rng, self._pace = settings, judge, rng, pace
        self._account, self._budget = judge.stepper.account, in_force(settings.budget)
        self.sequences = SequenceSearch(judge, rng)
        self.noise = Noise.UNKNOWN
        self.start_episode()

    def start_episode(self) -> None:
        self._horizon = _HORIZON
        self._units: Gain | None = None
        self._gain_wait = self._gain_due = 0  # in steps

    def note_a_step(self) -> None:
        self._gain_due -= 1

    @property
    def samples(self) -> int:
        """The runs that it takes to judge a plan."""
        return _SAMPLES if self.noise.is_there else 1

    @property
    def horizon(self) -> int:
        settings = self._settings
        steps = settings.horizon or self._horizon
        if not settings.horizon and not self._relies_on_feedback:
            if self.noise.is_there and self._judge.has_seen_failure:
                steps = _WARY_HORIZON
            elif self.noise.is_there and not self._can_track:
                steps = _UNCHECKED_HORIZON
            calls = min(self._budget, settings.max_calls or math.inf, self._pace.calls_for_a_decision)
            steps = min(steps, max(int(calls) // _FEWEST_RUNS, 2))  # a small budget must still buy a few generations
        return min(steps, max(settings.max_calls // 3, 1)) if settings.max_calls else steps

    @property
    def steps(self) -> int:
        """Of a plan made now."""
        return self._judge.before_the_end(self.horizon)

    def extended(self, control: Control, steps: int) -> Control:
        if self._settings.rollout_policy is not None and control.gain is None and len(control.offsets) < steps:
            return self._judge.hand_over(control, steps) or control.fitted(steps)
        return control.fitted(steps)

    def run(self, left: Control | None, effort: float) -> Result:
        """`left` is what remains of the last plan, and `effort` is in budgets."""
        if self.noise is Noise.UNKNOWN and self._account.calls_left >= 8 * self.steps:
            self.noise = listen(self._judge, self.steps, self._rng)
        control = self._search_sequences(left, self.steps, effort)
        fails = self._fails(control)
        if fails and self._may_have_been_lucky:
            control = self._search_sequences(control, self.steps, _SAMPLES, fewest=_SAMPLES)
            fails = self._fails(control)
        if (left and not fails) or self._gain_due > 0:
            return Result(control, fails, False)
        is_unstable = fails or self.sequences.failing > _UNSTABLE
        is_rescue = left is not None and self.noise.is_there and not self._relies_on_feedback
        return Result(self._try_feedback(control, is_unstable, is_rescue), fails, is_unstable)

    def _affordable(self, calls: float, steps: int) -> int:
        """Room is kept for simulating the result once more."""
        return int(max(min(calls, self._account.calls_left - steps, self._pace.calls_left - 2 * steps), 0))

    def _seed(self) -> int:
        return int(self._rng.integers(2**61))

    def _search_sequences(self, left: Control | None, steps: int, effort: float, fewest: int = 1) -> Control:
        """Under noise it searches on few samples, so its result must beat the old plan on fresh ones."""
        judge, noise, seed = self._judge, self.noise, self._seed()
        control = before = self.extended(left or Control(np.zeros((0, judge.axes))), steps)
        if control.gain and noise.is_there and not self._relies_on_feedback:
            control = judge.opened(control, seed)
        units = self._survey() if self._can_track and not control.gain else None
        rivals = [] if control.gain else self._rivals(steps, has_plan=left is not None)
        calls = self._affordable(effort * self._budget, steps)
        afterwards = calls_to_track(judge, units, steps) if units else 0
        if noise.is_there:
            afterwards += _SAMPLES * steps * (3 + len(rivals))
        calls = max(min(calls, self._affordable(math.inf, steps) - afterwards), calls // 2)
        if noise.is_there:
            fewest = _SAMPLES if noise is Noise.UNSEEDED else fewest
            judge.repeats = min(max(min(calls, self._budget) // (2 * _FEWEST_RUNS * steps), fewest), _MOST_SAMPLES)
        control = self.sequences.improve(
            control, rivals, calls, self._budget, None if noise is Noise.UNSEEDED else seed
        )
        if not noise.is_there or self._affordable(afterwards, steps) < afterwards:
            return control
        tracked = tracking(judge, control, units, seed, self._rng) if units else None
        finalists = [tracked, control, before if left else None, *rivals]
        return judge.best_of([one for one in finalists if one], self._seed(), _SAMPLES)

    def _survey(self) -> Gain | None:
        """The units of the features, found once in an episode if there is room."""
        if self._units is None and self._affordable(math.inf, _HORIZON) >= 2 * SURVEY_CALLS:
            self._units = survey(self._judge, self._rng)
        return self._units

    @property
    def _relies_on_feedback(self) -> bool:
        """Any other feedback is kept under noise only while it beats a sequence that was searched without it."""
        return self._horizon != _HORIZON

    @property
    def _may_have_been_lucky(self) -> bool:
        """A plan that is made on one sample of the noise keeps no margin for others."""
        is_on_few = self.noise is Noise.SEEDED and self._judge.repeats < _SAMPLES and not self._relies_on_feedback
        return is_on_few and "budget" not in self._settings.given

    @property
    def _can_track(self) -> bool:
        is_repeatable = self.noise is Noise.SEEDED or (self.noise.is_there and self._judge.stepper.world.batched)
        return self._judge.is_box and is_repeatable

    def _rivals(self, steps: int, has_plan: bool) -> list[Control]:
        """What sampling would hardly hit upon: the user's policy, and doing one thing throughout."""
        axes = self._judge.axes
        rows = np.zeros((1, axes)) if self._judge.is_box else np.eye(axes)[:MOST_AXES] / 2
        rivals = [Control(np.tile(row, (steps, 1))) for row in rows]
        if self._settings.rollout_policy is not None and has_plan:
            rivals.insert(0, self.extended(Control(np.zeros((0, axes))), steps))
        return rivals

    def _fails(self, control: Control) -> bool:
        judge, samples = self._judge, self.samples
        may_fail = judge.has_seen_failure if self.noise.is_there else self.sequences.failing > 0
        if not may_fail or self._account.calls_left < 2 * samples * len(control.offsets):
            return False
        return bool(judge.failures(judge.trace(control, samples)[0]).any())

    def _try_feedback(self, control: Control, is_unstable: bool, is_rescue: bool) -> Control:
        """A rescue follows bad luck in a world where sequences have served. To outlast them once proves little."""
        judge, steps = self._judge, len(control.offsets)
        far = judge.before_the_end(self._settings.horizon or SCOUTING_HORIZON)
        may_persist = is_unstable and not is_rescue and "budget" not in self._settings.given
        calls = self._affordable(self._budget * (_PERSISTENCE if may_persist else 2), 3 * far)
        if calls < 8 * far:
            return control
        start = self._survey() if control.tracks or not control.gain else control.gain
        if start is None:
            return control
        with self._account.at_most(calls):
            search = GainSearch(judge, start, control.rest, self._rng)
            if is_unstable and judge.is_box:
                search.regulate(far)
            found = search.find(far, 2 * self._budget)
        if found and self.noise.is_there and self._affordable(math.inf, steps) >= (CONFIRMATIONS + 1) * far:
            found = confirmed(judge, found)
        self._gain_due = self._gain_wait = 2 * self._gain_wait + steps if found and found.fails else 0
        if found is None:
            return control
        if found.reaches_a_goal and found.steps > steps and not is_rescue:
            self._horizon = found.steps
            return found.control.fitted(self.steps)
        if is_unstable and found.steps > 2 * steps and not is_rescue:
            self._horizon = max(self._horizon, _BALANCING_HORIZON)
            return found.control.fitted(self.steps)
        if self._account.calls_left < 3 * steps * self.samples:
            return control
        return judge.best_of([control, found.control.fitted(steps)], self._seed(), self.samples)
