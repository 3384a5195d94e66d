"""The planner `cem`: several optimisers that share the calls, with a horizon that fits the task."""

import math
from typing import NamedTuple

import numpy as np

from olta_gym.model import TERMINATED
from olta_gym.planners.trajectory.horizon import SHORT
from olta_gym.planners.trajectory.optimisers import ilqg
from olta_gym.planners.trajectory.optimisers.cross_entropy import CrossEntropy
from olta_gym.planners.trajectory.optimisers.regulator import Regulator
from olta_gym.planners.trajectory.optimisers.windows import Holds, Labels, Shifts
from olta_gym.planners.trajectory.planner import PLAYED_SHARE, TrajectoryPlanner
from olta_gym.planners.trajectory.plans import Optimiser, Plan
from olta_gym.planners.trajectory.search import Search
from olta_gym.planners.trajectory.stopping import Progress

_FIRST_EFFORT = 4  # times the usual calls, for a search that has no plan to start from
_LONG_EFFORT = 2  # and for the first search of a plan that has grown
_CROSS_ENTROPY_SHARE = 0.8  # of the usual calls, for one turn


class _Stage(NamedTuple):
    """A search of the plan's last steps, which start at this step of the episode."""

    search: Search
    time: int


class CEMPlanner(TrajectoryPlanner):
    """It runs iLQG, the cross-entropy method and local search on one plan, and favours whichever has lately paid.

    A long plan is built in stages, each of which searches a short horizon a little further on. That gives the plan
    which a short horizon would play. What a search of the whole then gains is what the long horizon is worth.
    """

    traits = TrajectoryPlanner.traits._replace(takes_finite_actions=True)

    def make_optimisers(self) -> list[Optimiser]:
        coding = self.simulator.coding
        rollouts = _CROSS_ENTROPY_SHARE * self._budget / (self.settings.horizon or SHORT)
        optimisers: list[Optimiser] = [Holds(coding, self.rng), CrossEntropy(rollouts, self.rng)]
        if coding.axes <= ilqg.MOST_AXES:
            place = 0 if coding.is_box else 1  # the first turns go in this order, and no finite action is idle
            optimisers[place:place] = [Regulator(self.experience, self.rng), ilqg.ILQG(self.experience, self.rng)]
        if coding.is_box:
            optimisers.append(Shifts(self.rng))
        if (coding.label_counts > 1).any() or not coding.is_box:
            optimisers.append(Labels(coding, self.rng))
        return optimisers

    def start_episode(self) -> None:
        super().start_episode()
        self._has_searched = False
        self._stage: _Stage | None = None
        self._stage_gains = 0.0
        self._has_grown = False
        self._next_trial = 0
        self._next_look_for_the_end = 0

    def before_search(self) -> None:
        if self._has_searched:  # the first decision needs its calls for a plan
            self._look_for_the_end()

    def _look_for_the_end(self) -> None:
        """A model tells of no step limit. Its episode ends by the clock if idle and random play end at one step."""
        horizon = self.horizon
        if horizon.to_the_end or horizon.long == horizon.short or self.time < self._next_look_for_the_end:
            return
        if self.simulator.room(horizon.long) < 2:
            return
        self._next_look_for_the_end = self.time + horizon.long // 2
        idle = np.zeros((horizon.long, self.simulator.coding.axes))
        plans = [Plan(idle), Plan(self.rng.uniform(-1, 1, idle.shape))]
        rollouts = self.simulator.run(plans, self.simulator.draw_seeds(2), keeps_checkpoints=False)
        ends = [rollout.steps for rollout in rollouts if rollout.end]
        if len(ends) == 2 and ends[0] == ends[1]:
            horizon.end_time = self.time + ends[0]

    def next_horizon(self, played: int) -> int:
        """Keep what is left of a long plan, unless the real states have left it."""
        kept = self.search.horizon - played
        if self.horizon.goes_astray:
            kept = min(kept, self.horizon.wanted)
        return max(self.horizon.short, kept)

    def effort(self) -> float:
        if not self._has_searched:
            return _FIRST_EFFORT
        if self.horizon.is_long and self.trust.is_as_predicted:
            return 0.0  # the plan is searched once it has grown
        return super().effort()

    def end_search(self, progress: Progress) -> None:
        self.horizon.goes_astray |= self.search.is_noisy
        if self._stage:
            self._end_stage(self._stage, progress.gain)
            return
        super().end_search(progress)
        self._has_searched = True
        if self._has_grown:
            self._has_grown = False
            self._judge_the_long_horizon(progress.gain)
            return
        self._look_for_the_end()
        if self.time >= self._next_trial and self._may_gain_by_a_long_horizon():
            self._next_trial = 2 * self.time + 2 * SHORT
            self.horizon.is_long = True
        self._stage_gains = 0.0
        if not self._begin_stage():
            self.horizon.is_long = False

    def _begin_stage(self) -> bool:
        """Begin the next stage, if the plan falls short of the horizon and can go on."""
        search = self.search
        short = self.horizon.short
        wanted = self.horizon.wanted
        if search.horizon >= wanted:
            return False
        if self.settings.rollout_policy is not None:  # the policy is a long plan already, and must stay the incumbent
            search.move(0, wanted, is_as_predicted=False)
            self._search_the_whole()
            return True
        if not (search.rollouts and search.nominal.has_checkpoints):
            search.repeat()
        if not (search.rollouts and search.nominal.has_checkpoints) or search.nominal.end:
            return False
        stop = min(search.horizon + math.ceil(PLAYED_SHARE * short), wanted)
        start = min(max(stop - short, 1), search.horizon)
        self._stage = _Stage(search.from_step(start, stop - start), self.time + start)
        self.begin_search(self._stage.search, effort=1.0)
        return True

    def _end_stage(self, stage: _Stage, gain: float) -> None:
        self._stage = None
        self._stage_gains += gain
        if stage.time >= self.time:  # under a limit, the real steps may have overtaken it
            self.search.append(stage.time - self.time, stage.search)
        if not self._begin_stage():
            self._search_the_whole()

    def _search_the_whole(self) -> None:
        self._has_grown = True
        self.begin_search(self.search, _LONG_EFFORT)

    def _judge_the_long_horizon(self, gain: float) -> None:
        """Keep it if the search of the whole plan gained much. If not, play what the stages found, and go on short."""
        horizon = self.horizon
        horizon.is_long = not horizon.to_the_end and gain > self._stage_gains / 2 + self.search.notable
        if horizon.is_long:  # only a trial that has failed puts off the next
            self._next_trial = self.time
        if not (horizon.is_long or horizon.to_the_end or horizon.goes_astray):
            until_short = self.search.horizon - (1 - PLAYED_SHARE) * horizon.short
            self.next_search_time = max(self.next_search_time, self.time + until_short)

    def _may_gain_by_a_long_horizon(self) -> bool:
        """A plan needs no longer view if it sees the end, or if it climbs to the best reward and stays there."""
        horizon = self.horizon
        nominal = self.search.nominal
        if horizon.to_the_end or horizon.long < 1.5 * horizon.short or nominal.end:
            return False
        if self.stepper.has_leaf or self.misfit():
            return False
        seen = self.simulator.rewards_seen
        # A plan that has come to rest is flat too, but it has climbed there, which the scale remembers.
        is_flat = seen.are_all_equal or self.search.notable <= 1e-6 * (seen.most - seen.least)
        last_quarter = nominal.rewards[3 * len(nominal.rewards) // 4 :]
        return bool(is_flat or (seen.most - last_quarter).sum() > self.search.notable)

    def misfit(self) -> str | None:
        """A beam suits a body that falls as soon as it moves, and a world in which no reward has been found."""
        search = self.search
        seen = self.simulator.rewards_seen
        if search.is_noisy or self.progress or not (self.simulator.coding.is_box and search.rollouts):
            return None
        nominal = search.nominal
        if seen.are_all_equal:
            return None if seen.early_ends or nominal.end or self.stepper.has_leaf else "beam"
        if seen.early_ends < seen.rollouts / 4 or (seen.usual or 0.0) <= 0 or not np.isfinite(nominal.rewards).all():
            return None
        return "beam" if nominal.end == TERMINATED or nominal.rewards.mean() < 0.9 * seen.most else None
