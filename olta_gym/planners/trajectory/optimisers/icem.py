"""The improved cross-entropy method (Pinneri et al., CoRL 2020)."""

import numpy as np

from olta_gym.planners.trajectory.plans import Incumbent, Plan, Proposal, Rollout, shifted

# These are the paper's values.
SPREAD = 0.5
_MOST_ELITES = 10
_KEPT_SHARE = 0.3  # of the elites, which join the next generation
_MOMENTUM = 0.1
_POPULATION_DECAY = 1.25
ITERATIONS = 3
_COLOUR = 2.0


def coloured_noise(shape: tuple[int, ...], colours: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return noise as [sample, step, axis], with unit variance and a power that falls as frequency ** −colour."""
    count, steps, axes = shape
    amplitudes = np.maximum(abs(np.fft.fftfreq(steps)), 1 / steps) ** (-colours[:, None] / 2)
    amplitudes /= np.sqrt(np.mean(amplitudes**2, axis=1, keepdims=True))
    spectrum = np.fft.rfft(rng.standard_normal((count, steps, axes)), axis=1)
    return np.fft.irfft(spectrum * amplitudes[:, : spectrum.shape[1], None], steps, axis=1)


class ICEM:
    """It draws whole plans from a Gaussian with coloured noise, and refits that to the best of each generation.

    At each new decision the spread starts wide again, while the mean and some of the elites are shifted and kept.
    """

    def __init__(self, population: int, rng: np.random.Generator, spread: float = SPREAD) -> None:
        self._population = population
        self._rng = rng
        self._first_spread = spread
        self._time: int | None = None
        self._mean = np.zeros((0, 0))
        self._spread = np.zeros((0, 0))
        self._generation = 0
        self._elites: list[tuple[float, np.ndarray]] = []
        self._proposed: list[Plan] = []

    @staticmethod
    def population_for(rollouts: int) -> int:
        """Return the size of the first generation with which the paper's iterations take so many rollouts."""
        return max(round(rollouts / np.sum(_POPULATION_DECAY ** -np.arange(ITERATIONS))), 2)

    def propose(self, incumbent: Incumbent, fewest: int, most: int) -> Proposal:
        plans = []
        if incumbent.time != self._time or self._mean.shape != incumbent.nominal.actions.shape:
            plans = self._start_again(incumbent)
        elif self._generation:
            plans = [Plan(self._mean)]
        size = self._population / _POPULATION_DECAY ** min(self._generation, ITERATIONS - 1)
        count = min(max(round(size), fewest), most)
        plans = plans[: count // 2]
        noise = coloured_noise((count - len(plans), *self._mean.shape), np.array([_COLOUR]), self._rng)
        self._proposed = plans + [Plan(actions) for actions in (self._mean + self._spread * noise).clip(-1, 1)]
        return Proposal(self._proposed)

    def _start_again(self, incumbent: Incumbent) -> list[Plan]:
        """Move the distribution to the present step, and return the elites that are kept, shifted likewise."""
        actions = incumbent.nominal.actions
        plans = []
        if self._time is None:
            self._mean = actions
        else:
            played = incumbent.time - self._time
            self._mean = shifted(self._mean, played, len(actions))
            plans = [Plan(shifted(elite, played, len(actions))) for _, elite in self._elites]
        self._time = incumbent.time
        self._spread = np.full_like(actions, self._first_spread)
        self._generation = 0
        self._elites = []
        return plans

    def learn(self, rollouts: list[Rollout], advantages: np.ndarray) -> None:
        ranked = [(rollout.value, plan.offsets) for rollout, plan in zip(rollouts, self._proposed, strict=False)]
        ranked = sorted(ranked + self._elites, key=lambda pair: -pair[0])
        elites = ranked[: min(_MOST_ELITES, len(ranked) // 4)]
        if len(elites) < 2:  # too few to show a spread
            return
        actions = np.array([offsets for _, offsets in elites])
        self._mean = _MOMENTUM * self._mean + (1 - _MOMENTUM) * actions.mean(axis=0)
        self._spread = _MOMENTUM * self._spread + (1 - _MOMENTUM) * actions.std(axis=0)
        self._elites = elites[: round(_KEPT_SHARE * len(elites))]
        self._generation += 1
