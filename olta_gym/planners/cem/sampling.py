"""Ways to draw plans: changes of the best one, generations around it, and rhythms."""

from collections.abc import Iterable

import numpy as np

from olta_gym.planners.cem.constants import ELITES, KNOTS, MEMORY, NOTABLE, SIZES, SPREAD
from olta_gym.planners.cem.controls import Control, Outcomes


class Bandit:
    """Draws among a few options, by their prior chances and by what each has lately gained for a draw."""

    def __init__(self, chances: Iterable[float]) -> None:
        self._prior = np.array(list(chances), float)
        self._gains, self._draws = np.zeros_like(self._prior), np.zeros_like(self._prior)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Gains that are not notable leave the chances as they were."""
        usual = self._gains.sum() / (self._draws.sum() + 1)
        rates = (self._gains + 4 * usual) / (self._draws + 4)
        edges = (self._prior * (rates + usual / 4 + NOTABLE / 10)).cumsum()
        return edges.searchsorted(rng.random(count) * edges[-1])

    def learn(self, drawn: np.ndarray, gains: np.ndarray) -> None:
        fading, options = 0.5 ** (len(drawn) / MEMORY), len(self._gains)
        self._gains = fading * self._gains + np.bincount(drawn, np.maximum(gains, 0.0), options)
        self._draws = fading * self._draws + np.bincount(drawn, None, options)


class Changes:
    """Each adds a few knots to a plan, and is tried with both signs.

    Their size and number, whether they cover a third of the plan or all, and whether its feedback stays on, follow
    what has paid.
    """

    def __init__(self, is_box: bool, rng: np.random.Generator) -> None:
        self._is_box, self._rng = is_box, rng
        self._bandits = [Bandit(chances) for chances in (SIZES.values(), KNOTS.values(), (2, 1), (3, 1))]

    def propose(self, plan: Control, actions: np.ndarray, count: int) -> list[Control]:
        """`actions` are those that the plan plays."""
        if count < 1:
            return []
        pairs, steps = (count + 1) // 2, len(actions)
        sizes, knots, is_partial, is_steered = drawn = [bandit.draw(pairs, self._rng) for bandit in self._bandits]
        self._drawn = [options.repeat(2) for options in drawn]
        knots = np.take(list(KNOTS), knots)
        if self._is_box:
            is_near = abs(np.arange(steps) - self._rng.uniform(0, steps, (pairs, 1))) <= steps / 6 + 0.5
            scales = np.take(list(SIZES), sizes)[:, None] * (is_near | (is_partial == 0)[:, None])
            changes = scales[..., None] * curves(knots, actions.shape, self._rng)
            both = actions + changes, actions - changes
        else:
            both = spliced(actions, knots, self._rng)
        changed = np.stack(both, axis=1).reshape(-1, *actions.shape)[:count].clip(-1.0, 1.0)
        return [
            Control(plan.offsets + one - actions, plan.gains) if steers else Control(one)
            for one, steers in zip(changed, is_steered.repeat(2).tolist(), strict=False)
        ]

    def learn(self, gains: np.ndarray) -> None:
        """From those of the last proposals."""
        for bandit, drawn in zip(self._bandits, self._drawn, strict=True):
            bandit.learn(drawn[: len(gains)], gains)


class Generations:
    """The cross-entropy method, which crosses the ridges that stop changes of one plan. It takes about so many runs.

    It is fitted to its samples before they are clipped, and starts beyond a bound that the plan is at. So it can settle
    there, where the best actions often lie.
    """

    def __init__(self, actions: np.ndarray, runs: float, rng: np.random.Generator) -> None:
        self._mean, self._rng = actions * np.where(abs(actions) < 1, 1, 1.5), rng
        self._spread = np.full(actions.shape, SPREAD + np.sqrt(np.square(actions).mean()))
        self._samples = actions[None]
        self._size = max(round(2 * np.sqrt(runs)), 8)
        self._left = max(int(runs // (self._size + 1)), 2)
        #: In stakes.
        self.gained = 0.0

    @property
    def is_over(self) -> bool:
        return self._left < 0

    def propose(self) -> list[Control]:
        """The mean first. After the last generation it comes alone."""
        knots = self._rng.choice(list(KNOTS)[2:], self._size if self._left else 0)
        self._samples = np.array(
            [self._mean, *(self._mean + self._spread * curves(knots, self._mean.shape, self._rng))]
        )
        return [Control(offsets) for offsets in self._samples.clip(-1.0, 1.0)]

    def learn(self, found: Outcomes) -> None:
        """As in PI² (Theodorou et al., 2010), each step has its own elites, by the return from there on."""
        rewards = np.where(found.rewards > -np.inf, found.rewards, 0.0)
        returns = found.values[:, None] - (rewards.cumsum(axis=1) - rewards)
        elites = np.argsort(-returns, axis=0)[: max(round(ELITES * len(returns)), 2)]
        actions = self._samples[elites, np.arange(len(self._mean))]
        self._mean = np.average(actions, axis=0, weights=np.log((len(elites) + 0.5) / np.arange(1, len(elites) + 1)))
        self._spread, self._left = 0.6 * self._spread + 0.4 * actions.std(axis=0), self._left - 1


def curves(knots: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """[curve, step, axis]: straight lines between so many random knots."""
    (steps, axes), rows = shape, np.arange(len(knots))[:, None]
    rates = np.minimum(knots / steps, 1.0)[:, None]
    times = np.arange(steps) * rates + rng.random(rates.shape) * (rates < 1)
    heights, before = rng.standard_normal((len(knots), int(times.max(initial=0)) + 2, axes)), times.astype(int)
    share = (times - before)[..., None]
    return (1 - share) * heights[rows, before] + share * heights[rows, before + 1]


def spliced(actions: np.ndarray, knots: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Of finitely many actions: the plan with one of them held between two of so many knots, and with a stretch cut."""
    (steps, count), times = actions.shape, np.arange(len(actions))
    lengths = np.ceil(steps / knots)[:, None].astype(int)
    starts = (rng.random(lengths.shape) * (steps + lengths) - lengths).clip(0)
    is_within = (starts <= times) & (times < starts + lengths)
    held = actions + is_within[..., None] * np.eye(count)[rng.integers(count, size=len(knots))][:, None]
    is_later = times >= (rng.random(lengths.shape) ** 3 * steps).astype(int)
    return held, actions[np.minimum(times + is_later * np.ceil(lengths / 3).astype(int), steps - 1)]


def rhythms(periods: np.ndarray, steps: int, axes: int, rng: np.random.Generator) -> list[Control]:
    """For each period, a clipped sine on each axis."""
    phases = rng.uniform(0, 2 * np.pi, (len(periods), 1, axes))
    waves = np.sin(2 * np.pi * np.arange(steps)[:, None] / periods[:, None, None] + phases)
    return [Control(wave) for wave in (waves * rng.uniform(0.7, 2.0, phases.shape)).clip(-1.0, 1.0)]


def repeated(actions: np.ndarray, steps: int) -> Control:
    """Extended to so many steps by the period with which the actions come nearest to repeating themselves."""
    known = len(actions)
    lags = np.arange(max(known // 8, 1), max(3 * known // 4, 1) + 1)
    lag = lags[np.argmin([np.square(actions[lag:] - actions[:-lag]).mean() if lag < known else 0.0 for lag in lags])]
    times = np.arange(steps)
    return Control(actions[np.where(times < known, times, known - lag + (times - known) % lag)])
