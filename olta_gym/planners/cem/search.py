"""The search for a plan of a given length, one round of runs at a time."""

import itertools

import numpy as np

from olta_gym.planners.cem.constants import LEAST_STAKE, MOST_AXES, NOTABLE, REMATCHES, UNREST
from olta_gym.planners.cem.controls import Control, Evaluator, Outcomes
from olta_gym.planners.cem.cross_entropy import CrossEntropy
from olta_gym.planners.cem.refining import Refiner
from olta_gym.planners.cem.sampling import Bandit, Sampler
from olta_gym.planners.cem import constants as C

_SAMPLING, _REFINING = range(2)
_BATCH = 8  # times as many runs at once, for a batched model


class Search:
    """It keeps the best plan of an episode. A round tries random changes of it, or refines it by its slopes.

    Which of the two depends on what has lately paid. A batched model's time goes by its rounds, so there each has both.
    """

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self._evaluator, self._rng, self._is_batched = evaluator, rng, evaluator.stepper.world.batched
        self._sampler, self.refiner = Sampler(rng), Refiner(evaluator, rng)
        self._ways, self._way = Bandit([getattr(C,"WAY",2), 1]), _SAMPLING
        self.plan = Control(np.zeros((1, evaluator.axes)))
        #: Those that the plan played when it was last simulated.
        self.actions = self.plan.offsets
        #: Of the plan, if it has been simulated from the real state. Under noise there may be several runs.
        self.outcomes: Outcomes | None = None
        #: To be tried in the next round.
        self.rivals: list[Control] = []
        #: The actions of the last random changes, for a picture.
        self.tried = np.zeros((0, 0, 0))
        self.is_noisy = False
        self.wide: CrossEntropy | None = None
        self._wide_wait = self._wide_due = 0
        self._rounds, self._greatest_stake = 0, 0.0
        #: The runs since it last gained notably, and what it has gained in them.
        self.idle_runs, self._trickle = 0, 0.0

    @property
    def steps(self) -> int:
        return len(self.plan.offsets)

    def move(self, played: int, steps: int) -> None:
        """Drop the first steps of all that is known, and cut or extend it to a new length."""
        rows, known = np.arange(played, played + steps), self.outcomes
        plan = self.plan.at(rows)
        if getattr(C,"HOLD",1) and plan.gains is not None and known and known.features is not None and not self._evaluator.only_survival_pays:
            plan.offsets[rows >= self.steps] = self.actions[-1] - plan.gains[-1] @ known.features[0, -1]
        self.plan, self.actions, self.outcomes = plan, Control(self.actions).at(rows).offsets, None
        self.rivals = [rival.at(rows) for rival in self.rivals]
        self.refiner.move(rows)
        self.wide = None

    def restart_from(self, control: Control) -> None:
        self.rivals.append(self.plan)
        self.plan = control.at(np.arange(self.steps))
        self.actions, self.outcomes = self.plan.offsets, None

    def begin(self, runs: float) -> None:
        """Of so many runs."""
        self.idle_runs, self._wide_due = 0, self._wide_due - 1
        if runs >= 24 and (self._wide_due < 0):
            self.wide, self._wide_gain = CrossEntropy(self.actions, runs * getattr(C,"WSHARE",0.8), self._rng), 0.0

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
        survival = UNREST * max(evaluator.usual_reward or 0.0, evaluator.only_survival_pays) * self.steps
        return max(self.shortfall, LEAST_STAKE * self._greatest_stake, survival if evaluator.failures else 0.0)

    @property
    def fails(self) -> bool:
        return bool(self.outcomes and self.outcomes.fails.any())

    def note_the_stake(self) -> None:
        if not self.fails:
            self._greatest_stake = max(self._greatest_stake, self.shortfall)

    def evaluate(self, repeats: int = 1) -> None:
        """Simulate the plan on fresh noise, with its states."""
        if found := self._evaluator.run([self.plan] * repeats, None, True):
            self._note_a_run(found)

    def _note_a_run(self, found: Outcomes) -> None:
        """Of the plan."""
        self.is_noisy |= bool(self.outcomes and found.differs_from(self.outcomes))
        self._adopt(self.plan, found)

    def _adopt(self, plan: Control, found: Outcomes) -> None:
        """One that has no feedback gets the last that was fitted, along its own run."""
        self.plan, self.outcomes, self.actions = plan, found, found.actions[0]
        if plan.gains is None and self.refiner.gains is not None and found.features is not None and not self.is_noisy:
            self.plan = Control.through(self.actions, found.features[0, :-1], self.refiner.gains)

    def advance(self, room: int, keeps_states: bool) -> None:
        """One round, of at most so many runs."""
        self._rounds += 1
        may_be_noisy = self.is_noisy or self._is_batched or (self._rounds > 2 and self._rounds.bit_count() == 1)
        groups = self._population(room, has_the_plan=self.outcomes is None or may_be_noisy)
        controls = list(itertools.chain(*groups))
        seeds = np.full(len(controls), self._rng.integers(2**61))
        seeds[len(controls) - len(groups[-1]) :] += np.arange(len(groups[-1]))  # the probes show what noise does too
        found = self._evaluator.run(controls, seeds, keeps_states or not (groups[3] or groups[4]))
        if found is None:
            return
        edges = np.minimum(np.cumsum([0, *map(len, groups)]), len(found.values)).tolist()
        plans, proposed, _, wide, sampled, probed = itertools.starmap(slice, itertools.pairwise(edges))
        if plans.stop:
            self._note_a_run(found.only(plans))
        gains, before = self._gains(found.values), self.actions
        winner, gain = self._contest(controls, found, gains[: probed.start if self.is_noisy else None])
        self.idle_runs, self._trickle = self.idle_runs + len(gains), self._trickle + gain
        if self._trickle > NOTABLE:
            self.idle_runs, self._trickle = 0, 0.0
        if self.wide and len(gains[wide]):
            self.wide.learn(found.only(wide))
            self._wide_gain += gain * (wide.start <= winner < wide.stop)
            if self.wide.generations_left < 0:
                self._wide_due = self._wide_wait = 0 if self._wide_gain > NOTABLE else 2 * self._wide_wait + 1
                self.wide, self.idle_runs = None, 0
        is_refined = proposed.start <= winner < proposed.stop or winner >= probed.start
        if wide.start == wide.stop and (winner < 0 or is_refined == (self._way == _REFINING)):
            self._ways.learn(np.full(len(gains), self._way), np.full(len(gains), gain / len(gains)))
        if len(gains[proposed]):
            best = proposed.start + gains[proposed].argmax()
            self.refiner.note_a_step(found.actions[best] - before, gains[best] > 0, is_proposed=True)
        self.refiner.note_a_step(self.actions - before, gain > NOTABLE and not is_refined, is_proposed=False)
        if len(gains[sampled]):
            self.tried = found.actions[sampled]
            self.rivals += self._sampler.learn(gains[sampled], self.tried)
        if len(gains[probed]):
            self.refiner.learn(found.only(probed), self.fails)
        if not self.refiner.is_busy:
            self._way = int(self._ways.draw(1, self._rng)[0]) if self._can_refine else _SAMPLING

    @property
    def _can_refine(self) -> bool:
        """A plan that waits some decisions for its slopes falls behind. Only one that may fall needs them at any price."""
        evaluator = self._evaluator
        return bool(evaluator.failures) or evaluator.stepper.calls_for_a_decision >= 2 * self.refiner.missing * self.steps

    def _population(self, room: int, has_the_plan: bool) -> list[list[Control]]:
        """The plan, what the slopes proposed, the rivals, random changes, and probes."""
        refiner, groups = self.refiner, [[self.plan] * has_the_plan]
        for waiting in (refiner.proposals, self.rivals):
            groups.append(waiting[: room - sum(map(len, groups))])
            del waiting[: len(groups[-1])]
        room -= sum(map(len, groups))
        groups.append(self.wide.propose(room)[:room] if self.wide else [])
        room -= len(groups[-1])
        room *= self._is_batched or not self.wide
        samples = (6 + 2 * min(self._evaluator.axes, MOST_AXES)) * (_BATCH if self._is_batched else 1)
        if self._is_batched:
            probes = refiner.probes(self.plan, room // 2)
        else:
            probes = refiner.probes(self.plan, room) if self._way == _REFINING and not groups[1] else []
            samples *= self._way == _SAMPLING
        return [*groups, self._sampler.propose(self.plan, self.actions, min(samples, room - len(probes))), probes]

    def _gains(self, values: np.ndarray) -> np.ndarray:
        """Over the plan, in stakes, and at most one."""
        assert self.outcomes
        gains, stake = values - self.outcomes.values[0], self.stake
        return gains / np.maximum(np.maximum(abs(gains), stake), 1e-300)

    def _contest(self, controls: list[Control], found: Outcomes, gains: np.ndarray) -> tuple[int, float]:
        """Adopt the best, if it beats the plan; under noise, on fresh samples too. Returns its row or -1, and its gain."""
        ahead = np.flatnonzero(gains > 0)
        ahead = ahead[np.argsort(-found.values[ahead], kind="stable")][:2].tolist()
        if not ahead:
            return -1, 0.0
        finalists = [self.plan, *(controls[row] for row in ahead)]
        affordable = self._evaluator.stepper.account.calls_left // (len(finalists) * self.steps)
        repeats = min(REMATCHES * (_BATCH if self._is_batched else 1), affordable) * self.is_noisy
        if not repeats:
            self._adopt(finalists[1], found.only(slice(ahead[0], ahead[0] + 1)))
            return ahead[0], float(gains[ahead[0]])
        seeds = np.tile(self._rng.integers(2**61, size=repeats), len(finalists))
        again = self._evaluator.run([one for one in finalists for _ in range(repeats)], seeds, True)
        if again is None or len(again.values) < len(seeds):
            return -1, 0.0
        means = again.values.reshape(-1, repeats).mean(axis=1)
        best = int(means.argmax())
        gain = float(self._gains(means - means[0] + found.values[0])[best])
        self._adopt(finalists[best], again.only(slice(best * repeats, (best + 1) * repeats)))
        return ahead[best - 1] if best else -1, gain
