"""Comparing actions by rollouts on the same noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from olta_gym.compiled.jit import load
from olta_gym.planners.rollout.advisor import Advisor
from olta_gym.planners.rollout.stepping import PairedStepper, Places

_CLEAR = 2.0  # standard errors
_BLAME = 0.25  # for a blunder of random play. In full, it would make a blunder now seem no worse than going on


class Rollouts(NamedTuple):
    returns: np.ndarray  # [arm, sample]
    #: After the first step, with a row for each sample of each arm in turn.
    reached: Places


def roll_out(
    stepper: PairedStepper,
    root: Places,
    firsts: np.ndarray,
    samples: int,
    depth: int,
    discount: float,
    choose: Callable[[Places, np.ndarray, np.ndarray], np.ndarray],
    value: Callable[[Places], np.ndarray],
    rng: np.random.Generator,
    blame: float = 1.0,
) -> Rollouts | None:
    """An arm plays its first action, and then what `choose` gives for the places, their arms and their samples.

    Each step has its own seed, or the streams would drift apart once the actions differ. `blame` is the share that
    counts of a penalty with which a later step ends the episode.
    """
    arms, draws = np.divmod(np.arange(len(firsts) * samples), samples)
    returns, alive = np.zeros(len(arms)), np.arange(len(arms))
    places, origins, actions, first = root, np.zeros(len(arms), np.int64), firsts[arms], root
    for step in range(depth):
        outcome = stepper.step(places, origins, actions, rng.integers(2**62, size=samples)[draws[alive]], arms[alive])
        if outcome is None:
            return None
        rewards, ends, places = outcome
        has_ended = ends != 0
        returns[alive] += discount**step * rewards * np.where(has_ended & (rewards < 0) & (step > 0), blame, 1.0)
        first = first if step else places
        alive, places = alive[~has_ended], places.only(np.flatnonzero(~has_ended))
        if not len(alive):
            break
        if step + 1 < depth:
            origins, actions = np.arange(len(alive)), choose(places, arms[alive], draws[alive])
        else:
            returns[alive] += discount**depth * value(places)
    return Rollouts(returns.reshape(len(firsts), samples), first)


def lead(returns: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """Of paired returns: the mean difference, and its standard error, which is infinite for one sample."""
    gaps = returns - others
    return float(gaps.mean()), float(gaps.std(ddof=1)) / math.sqrt(len(gaps)) if len(gaps) > 1 else math.inf


class Comparison:
    """Of candidates, of which the first is the policy's. The others drop out as they fall behind."""

    def __init__(self, actions: np.ndarray, depth: int) -> None:
        self.actions, self.depth = actions, depth
        self.returns = [np.zeros(0) for _ in actions]
        self.reached: list[list[object]] = [[] for _ in actions]
        self._arms = list(range(len(actions)))

    def sample(
        self,
        stepper: PairedStepper,
        advisor: Advisor,
        root: Places,
        calls: int,
        discount: float,
        rng: np.random.Generator,
    ) -> bool:
        """One round, of sequential halving (Karnin et al., 2013). Returns whether another could change the outcome."""
        arms = self._arms
        rounds = max(math.ceil(math.log2(len(arms))), 1) + (not len(self.returns[0]))
        most = calls // (len(arms) * self.depth)
        if not (samples := min(max(most // rounds, 2), most, max(4, 3 * len(self.returns[0])))):
            return False

        def choose(places: Places, _: np.ndarray, draws: np.ndarray) -> np.ndarray:
            return advisor.actions(places, stepper.allowed(places.states), draws)

        blame = 1.0 if advisor.has_learned or advisor.follows_the_user else _BLAME
        firsts = self.actions[arms]
        found = roll_out(stepper, root, firsts, samples, self.depth, discount, choose, advisor.values, rng, blame)
        if found is None:
            return False
        for at, arm in enumerate(arms):
            self.returns[arm] = np.append(self.returns[arm], found.returns[at])
            self.reached[arm] += [load(found.reached.states, at * samples + row, None) for row in range(samples)]
        arms.sort(key=lambda arm: -self.returns[arm].mean())
        leads = [lead(self.returns[arms[0]], self.returns[arm]) for arm in arms]
        is_early = len(self.returns[0]) < 8
        close = [arm for arm, (gap, error) in zip(arms, leads, strict=True) if is_early or gap < (_CLEAR + 1) * error]
        rivals = [arm for arm in dict.fromkeys([arms[0], *close]) if arm][: max(len(arms) // 2, 1)]
        self._arms = sorted([0, *rivals])
        return len(close) > 1 and len(self._arms) > 1

    def gain(self) -> tuple[int, float, float]:
        """The best candidate, by how much it beats the policy's, and the standard error of that."""
        if not len(self.returns[0]):
            return 0, 0.0, math.inf
        best = max(self._arms, key=lambda arm: self.returns[arm].mean())
        return best, *lead(self.returns[best], self.returns[0])

    @property
    def refutes_the_policy(self) -> bool:
        _, gain, error = self.gain()
        return gain > _CLEAR * error
