"""The search for a plan of a given length, one round of runs at a time."""

import itertools

import numpy as np

from olta_gym.planners.cem.constants import EXTRA_EFFORT, LEAST_STAKE, MOST_AXES, NOTABLE, REMATCHES, UNREST, WIDE_SHARE
from olta_gym.planners.cem.controls import Control, Evaluator, Outcomes
from olta_gym.planners.cem.refining import Refiner
from olta_gym.planners.cem.sampling import Changes, Generations

KEPT = 20  # samples, for a picture
_FEWEST_FOR_GENERATIONS = 24  # runs
_ROUNDS_FOR_A_REGULATOR = 60  # before generations, which would survive by thrashing about


class Search:
    """It keeps an episode's best plan. Its rounds refine that by its slopes for as long as that pays, and then sample.

    The first samples are wide generations, unless those have stopped paying; later ones are changes of the plan. A
    batched model's time goes by its rounds, so there each has all three.
    """

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self._evaluator, self._rng, self._is_batched = evaluator, rng, evaluator.stepper.world.batched
        self._changes, self.refiner = Changes(evaluator.is_box, rng), Refiner(evaluator, rng)
        self._generations: Generations | None = None
        self._wait = self._due = 0  # searches from one with generations to the next, and until the next
        self._runs_for_generations, self._is_refining, self._slopes_pay = 0.0, False, False
        self.plan = Control(np.zeros((1, evaluator.axes)))
        #: Those that the plan played when it was last simulated.
        self.actions = self.plan.offsets
        #: Of the plan, if it has been simulated from the real state. Under noise there may be several runs.
        self.outcomes: Outcomes | None = None
        #: To be tried in the next round.
        self.rivals: list[Control] = []
        #: The actions of the last samples, for a picture.
        self.tried = np.zeros((0, 0, 0))
        self.is_noisy, self._luck = False, np.inf  # the lead that noise may give to a plan that is no better
        self._rounds, self._greatest_stake = 0, 0.0
        #: In stakes, by this search. And its runs since it last gained notably.
        self.gained = self._gained_by_then = 0.0
        self.idle_runs = 0

    @property
    def steps(self) -> int:
        return len(self.plan.offsets)

    @property
    def fails(self) -> bool:
        return bool(self.outcomes and self.outcomes.fails.any())

    @property
    def is_midway(self) -> bool:
        return bool(self._generations or self._runs_for_generations or self.refiner.proposals or self._slopes_pay)

    @property
    def shortfall(self) -> float:
        """By how much the plan earns less than the greatest reward at each of its steps would."""
        if self.outcomes is None:
            return 0.0
        rewards, steps = self.outcomes.rewards, self.outcomes.runs.steps
        is_counted = (np.arange(self.steps) < steps[:, None]) & np.isfinite(rewards)
        return float((self._evaluator.most_reward - rewards[is_counted]).sum() / len(steps))

    @property
    def stake(self) -> float:
        evaluator = self._evaluator
        share = UNREST if evaluator.only_survival_pays else LEAST_STAKE / 10
        survival = share * max(evaluator.usual_reward or 0.0, evaluator.only_survival_pays) * self.steps
        return max(self.shortfall, LEAST_STAKE * self._greatest_stake, survival if evaluator.failures else 0.0)

    def note_the_stake(self) -> None:
        if not self.fails:
            self._greatest_stake = max(self._greatest_stake, self.shortfall)

    def move(self, played: int, steps: int) -> None:
        """Drop the first steps of all that is known, and cut or extend it to a new length."""
        rows = np.arange(played, played + steps)
        self.plan, self.actions, self.outcomes = self.plan.at(rows), Control(self.actions).at(rows).offsets, None
        self.rivals, self._generations = [rival.at(rows) for rival in self.rivals], None
        self.refiner.move(rows)
        self._runs_for_generations, self.tried = 0.0, self.tried[:0]

    def take_up(self, control: Control) -> None:
        """In place of the plan, which stays a rival."""
        self.rivals.append(self.plan)
        self.plan, self.outcomes, self._due = control.at(np.arange(self.steps)), None, 0
        self.actions = self.plan.offsets

    def try_to_hold(self) -> None:
        """What is about to topple cannot wait for a slow search, so a regulator is tried first.

        It must win by much, since holding on halfway up is a valley that is hard to leave.
        """
        if not (regulator := self.refiner.first_regulator()):
            return
        controls = [self.plan, regulator.at(np.arange(self.steps))]
        if found := self._evaluator.run(controls, int(self._rng.integers(2**61)), True):
            self._adopt(self.plan, found.only(slice(0, 1)))
            if found.values[-1] - found.values[0] > self.stake / 2:
                self._adopt(controls[1], found.only(slice(1, 2)))

    def begin(self, runs: float) -> None:
        """A search of about so many."""
        self.gained, self._gained_by_then, self.idle_runs, self._due = 0.0, 0.0, 0, self._due - 1
        self._runs_for_generations = WIDE_SHARE * runs if runs >= _FEWEST_FOR_GENERATIONS and self._due < 0 else 0.0
        self._switch(to_refining=bool(self._rounds) and not self._is_batched)

    def _switch(self, to_refining: bool) -> None:
        self._is_refining = to_refining and self.refiner.is_affordable(self.steps)
        may_find_a_regulator = not self._rounds or (self.fails and self._rounds < _ROUNDS_FOR_A_REGULATOR)
        if self._runs_for_generations and not self._is_refining and (self._is_batched or not may_find_a_regulator):
            self._generations = Generations(self.actions, self._runs_for_generations, self._rng)
            self._runs_for_generations = 0.0

    def evaluate(self, repeats: int = 1) -> None:
        """Simulate the plan on fresh noise, with its states."""
        if found := self._evaluator.run([self.plan] * repeats, None, True, is_whole=True):
            self._note_a_run(found)

    def _note_a_run(self, found: Outcomes) -> None:
        self.is_noisy |= bool(self.outcomes and found.differs_from(self.outcomes))
        self._adopt(self.plan, found)

    def _adopt(self, plan: Control, found: Outcomes) -> None:
        self.plan, self.outcomes, self.actions = self._with_feedback(plan, found), found, found.actions[0]

    def _with_feedback(self, plan: Control, found: Outcomes) -> Control:
        """One that has none gets the last that was fitted, along its own run."""
        if plan.gains is None and self.refiner.gains is not None and found.features is not None:
            return Control.through(found.actions[0], found.features[0, :-1], self.refiner.gains)
        return plan

    def advance(self, room: int, keeps_states: bool) -> None:
        """One round, of at most so many runs."""
        groups = self._population(room)
        controls, probes = list(itertools.chain(*groups)), len(groups[-1])
        seeds = np.full(len(controls), self._rng.integers(2**61))
        seeds[len(controls) - probes :] += np.arange(probes)  # so that they show what noise does too
        found = self._evaluator.run(controls, seeds, keeps_states or self.is_noisy or not (groups[3] or groups[4]))
        if found is None:
            return
        edges = np.minimum(np.cumsum([0, *map(len, groups)]), len(found.values)).tolist()
        plans, proposed, _, generation, changed, probed = itertools.starmap(slice, itertools.pairwise(edges))
        if plans.stop:
            self._note_a_run(found.only(plans))
        assert self.outcomes
        gains, before = self._in_stakes(found.values - self.outcomes.values[0]), self.actions
        winner, gain = self._contest(controls, found, gains[: probed.start if self.is_noisy else None])
        self._note_progress(gain, len(gains))
        if found.fails.any() and self._evaluator.is_box:
            self._salvage(found)
        if self._generations and len(gains[generation]):
            self._generations.gained += gain * (generation.start <= winner < generation.stop)
            self._breed(self._generations, found.only(generation))
        if len(gains[changed]):
            self._changes.learn(gains[changed])
        if changed.stop > generation.start + 1:
            latest = found.actions[generation.start : changed.stop]
            self.tried = (
                np.concatenate([latest, self.tried[:KEPT]]) if self.tried.shape[1:] == latest.shape[1:] else latest
            )
        if len(gains[proposed]):
            best = proposed.start + gains[proposed].argmax()
            self.refiner.note_a_proposal(found.actions[best] - before, gains[best] > 0, self.is_noisy)
            self._slopes_pay = proposed.start <= winner < proposed.stop and gain > NOTABLE / 2
        if gain > NOTABLE and proposed.stop <= winner < probed.start:
            self.refiner.note_a_jump(self.actions - before)
        if len(gains[probed]):
            if not found.fails[probed].any() and self.stake:
                self.refiner.note_a_loss((self.outcomes.values[0] - np.median(found.values[probed])) / self.stake)
            self.refiner.learn(found.only(probed), self.fails, self.is_noisy)
            self._slopes_pay = False
        if not (self.refiner.is_busy or self._generations):
            self._switch(
                to_refining=self._slopes_pay if self._is_refining else self._wants_slopes(gain, bool(groups[3]))
            )

    def _salvage(self, found: Outcomes) -> None:
        """The best often lies just short of a failure. The run that led the plan most until it failed stops in time."""
        assert self.outcomes
        stops = found.runs.steps - 1 - self._rng.integers(3)
        is_before = np.arange(self.steps) < (stops * found.fails)[:, None]
        with np.errstate(invalid="ignore"):
            leads = np.where(is_before, found.rewards - self.outcomes.rewards[0], 0.0).sum(axis=1)
        if leads[best := leads.argmax()] > 0:
            actions, gains = found.actions[best] * is_before[best, :, None], self.refiner.gains
            if gains is None or found.features is None:
                self.rivals.append(Control(actions))
            else:
                path = found.features[best, np.minimum(np.arange(self.steps), stops[best])]
                self.rivals.append(Control.through(actions, path, gains))

    def _wants_slopes(self, gain: float, has_bred: bool) -> bool:
        """After a round of samples."""
        return self.fails or has_bred or (gain <= NOTABLE and not self._runs_for_generations)

    def _population(self, room: int) -> list[list[Control]]:
        """The plan, what the slopes proposed, the rivals, a generation, changes, and probes."""
        self._rounds += 1
        looks_for_noise = (self._rounds > 2 or room > 8) and self._rounds.bit_count() == 1
        groups = [[self.plan] * (self.outcomes is None or self.is_noisy or self._is_batched or looks_for_noise)]
        for waiting in (self.refiner.proposals, self.rivals, self._generations.propose() if self._generations else []):
            groups.append(waiting[: room - sum(map(len, groups))])
            del waiting[: len(groups[-1])]
        room -= sum(map(len, groups))
        changes, probes = 6 + 2 * min(self._evaluator.axes, MOST_AXES), []
        if self._is_batched:
            changes, probes = EXTRA_EFFORT * changes, self.refiner.probes(self.plan, self.actions, room // 2)
        elif self._generations or self._is_refining:
            changes, probes = (
                0,
                [] if self._generations or groups[1] else self.refiner.probes(self.plan, self.actions, room),
            )
        return [*groups, self._changes.propose(self.plan, self.actions, min(changes, room - len(probes))), probes]

    def _note_progress(self, gain: float, runs: int) -> None:
        self.gained, self.idle_runs = self.gained + gain, self.idle_runs + runs
        if self.gained - self._gained_by_then > NOTABLE:
            self.idle_runs, self._gained_by_then = 0, self.gained

    def _breed(self, generations: Generations, found: Outcomes) -> None:
        generations.learn(found)
        if generations.is_over:
            self._due = self._wait = 0 if generations.gained > NOTABLE else 2 * self._wait + 1
            self._generations, self.idle_runs = None, 0

    def _in_stakes(self, gains: np.ndarray) -> np.ndarray:
        """And at most one."""
        return gains / np.maximum(abs(gains), self.stake or np.finfo(float).tiny)

    def _contest(self, controls: list[Control], found: Outcomes, gains: np.ndarray) -> tuple[int, float]:
        """Adopt the best if it beats the plan by more than luck, or on a rematch: its row or -1, and its gain."""
        best = int(found.values[: len(gains)].argmax()) if len(gains) else 0
        if not len(gains) or gains[best] <= 0:
            return -1, 0.0
        lead, stepper = found.values[best] - found.values[0], self._evaluator.stepper
        affordable = stepper.account.calls_left
        repeats = min(REMATCHES * (2 * EXTRA_EFFORT if self._is_batched else 1), affordable // (2 * self.steps))
        may_be_luck = self.is_noisy and (lead < self._luck or self.fails)
        if may_be_luck and repeats < REMATCHES and stepper.calls_for_a_decision > _FEWEST_FOR_GENERATIONS * self.steps:
            self.rivals.append(controls[best])  # the next decision has room for a rematch
            return -1, 0.0
        if not (may_be_luck and repeats):
            self._adopt(controls[best], found.only(slice(best, best + 1)))
            return best, float(gains[best])
        plan, rival = self.plan, self._with_feedback(controls[best], found.only(slice(best, best + 1)))
        row, gain = self._rematch(rival, best, float(lead), repeats)
        # The best on one sample tends to go too far. Where runs fail, a second chance would let a rare danger through.
        if row < 0 and self._evaluator.is_box and not self._evaluator.failures:
            return self._rematch(plan.halfway_to(rival), best, float(lead) / 2, repeats)
        return row, gain

    def _rematch(self, rival: Control, row: int, lead: float, repeats: int) -> tuple[int, float]:
        """A narrow win, or one in a world where runs can fail, must be repeated on twice as many samples."""
        evaluator, leads = self._evaluator, np.zeros(0)
        for count in (repeats, 2 * repeats):
            seeds = np.tile(self._rng.integers(2**61, size=count), 2)
            again = evaluator.run([self.plan] * count + [rival] * count, seeds, True)
            if again is None or len(again.values) < len(seeds):
                return -1, 0.0
            leads = np.append(leads, (again.values[count:] - again.values[:count]).clip(-1e100, 1e100))
            is_clear = leads.mean() > leads.std() and not evaluator.failures
            if leads.mean() <= 0 or is_clear or evaluator.stepper.account.calls_left < 4 * count * self.steps:
                break
        assert again
        luck = 2 * np.sqrt(np.square(leads - min(lead, 1e100)).mean())
        self._luck = luck if self._luck == np.inf else max(luck, (luck + 3 * self._luck) / 4)
        has_won = leads.mean() > leads.std() / np.sqrt(len(leads))
        gain = float(self._in_stakes(leads.mean(keepdims=True))[0]) if has_won else 0.0
        self._adopt(
            rival if has_won else self.plan, again.only(slice(count, 2 * count) if has_won else slice(0, count))
        )
        return row if has_won else -1, gain
