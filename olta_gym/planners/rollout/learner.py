"""Fitting one network to paired steps: its first output to the value, and the others to the policy."""

import math

import numpy as np

from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel
from olta_gym.planners.blas import one_thread
from olta_gym.planners.rollout.memory import Groups, Memory
from olta_gym.policy.encoding import NEAR_THE_END, Encoding
from olta_gym.policy.network import Network
from olta_gym.policy.policy import Policy

_BATCH = 128
_GROUPS_FOR_AN_UPDATE = 3
_RATE, _COOLING = 2e-3, 2000  # it falls with the root of the updates, in these units
_FIRST_FADING, _LOOKING_FURTHER = 0.1, 1500  # 1 − discount at first, and the updates that halve it
_FADING, _LEAST_FADING = 0.05, 0.03  # the same in the end: where most rewards are unusual, and where few are
_VALUE_WEIGHT = 4.0  # of its error, beside the policy's
_USUAL = 0.25  # the quantile of the differences between two actions that is their unit
_TARGET_LAG, _POLICY_LAG = 10, 100  # updates, over which weights are averaged
_DECAY = 0.05  # of the weights, for each unit of the rate
_CLEARLY_WORSE = 4.0  # usual differences between two actions, below which nothing more needs to be learned
_LARGEST_ERROR = 20.0  # the same
_HUGE = 1e4  # usual rewards
_VALUE = slice(0, 1)  # of the network's outputs


@inline
def _adam(
    weights: np.ndarray,
    slopes: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray],
    averages: tuple[np.ndarray, np.ndarray],
    how: tuple[float, float, float, float],
) -> None:
    """AdamW (Loshchilov and Hutter, 2019), and two running averages of the weights."""
    (mean, square), (quick, slow), single = moments, averages, np.float32
    rate, decay, quickly, slowly = single(how[0]), single(how[1]), single(how[2]), single(how[3])
    for at in range(len(weights)):
        slope = slopes[at] + single(1e-15)  # so that no moment becomes a subnormal number, which is slow
        mean[at] += single(0.1) * (slope - mean[at])
        square[at] += single(0.004) * (slope * slope - square[at])
        weights[at] -= rate * mean[at] / (np.sqrt(square[at]) + single(1e-7)) + decay * weights[at]
        quick[at] += quickly * (weights[at] - quick[at])
        slow[at] += slowly * (weights[at] - slow[at])


_update = Kernel(_adam)


class Learner:
    """The value is of the rewards less their mean, which keeps it small however far the end is.

    For finitely many actions the policy's outputs are their advantages. For a Box they are an action.
    """

    def __init__(
        self, first: Groups, outputs: int, discount: float, rng: np.random.Generator, start: Policy | None
    ) -> None:
        self._highest_discount, self._rng, self._is_box = discount, rng, first.actions.ndim == 3
        self.memory, self.encoding = Memory(first), Encoding.of(np.vstack([first.seen, first.reached[:, 0]]))
        self._network = Network(self.encoding.size, 1 + outputs)
        self._network.randomise(rng)
        if start:
            self.encoding = start.encoding
            self._network = start.network.widened(start.network.inputs)
        self._target, self.network = (self._network.widened(self.encoding.size) for _ in range(2))
        self._gradient, self._mean, self._square = (Network(self.encoding.size, 1 + outputs) for _ in range(3))
        self._reward_range, self._is_short = (math.inf, -math.inf), True
        self.updates = self._groups = self._surveyed = 0
        self._owed = self._density = self._mean_reward = self._value_scale = self._gap_scale = 0.0
        self._reward_size = 0.0

    @property
    def discount(self) -> float:
        """A value that looks far ahead can run away with its own errors, so it does only where rewards are rare."""
        fading = max(_FIRST_FADING / (1 + self.updates / _LOOKING_FURTHER), _FADING * self._density, _LEAST_FADING)
        return min(self._highest_discount, 0.9999 if self._is_short else 1 - fading)

    @property
    def has_seen_a_difference(self) -> bool:
        """Whether any two rewards have differed, or an episode has ended where that made a difference."""
        return self._reward_range[0] < self._reward_range[1]

    def forget_the_data(self, like: Groups) -> None:
        self.memory, self._groups, self._surveyed = Memory(like), 0, 0

    def _span(self, steps_left: np.ndarray) -> np.ndarray:
        """What a reward of 1 at each step that is left is worth."""
        return (1 - (steps_left >= 0) * self.discount ** steps_left.clip(0)) / (1 - self.discount)

    def learn(self, groups: Groups) -> None:
        """Take in new samples, and train the network on its memory."""
        with one_thread():
            self._learn(groups._replace(rewards=self._tamed(groups.rewards)))

    def _tamed(self, rewards: np.ndarray) -> np.ndarray:
        """Return the rewards with a floor under huge penalties, beside which the network could learn no others."""
        sizes = abs(rewards[rewards != 0])
        if len(sizes) and not 0 < self._reward_size <= sizes.min() * _HUGE:
            self._reward_size = min(float(np.quantile(sizes, _USUAL)), 1e15)
        return rewards.clip(-_HUGE * self._reward_size, 1e18)

    def _learn(self, groups: Groups) -> None:
        self.memory.add(groups)
        self._is_short &= bool(((groups.steps_left > 0) & (groups.steps_left <= NEAR_THE_END)).all())
        self._groups += len(groups.seen)
        low, high = self._reward_range
        self._reward_range = min(low, groups.rewards.min()), max(high, groups.rewards.max())
        if groups.has_ended[groups.steps_left != 1].any():  # to end is to earn nothing more
            self._reward_range = min(self._reward_range[0], 0.0), max(self._reward_range[1], 0.0)
        if self._groups > min(1.2 * self._surveyed, self._surveyed + 2000) or (low < high and not self._gap_scale):
            self._survey()
        if self.has_seen_a_difference:
            self._owed += len(groups.seen) / _GROUPS_FOR_AN_UPDATE
        while self._owed >= 1:
            self._owed -= 1
            self._fit(self.memory.draw(min(_BATCH, 2 * len(self.memory)), self._rng))

    def _survey(self) -> None:
        """Bring the units of the inputs and of the rewards up to date."""
        self._surveyed, some = self._groups, self.memory.draw(min(2 * len(self.memory), 4096), self._rng)
        self.encoding = Encoding.of(np.vstack([some.seen, some.reached[:, 0]]), self.encoding)
        for name, network in vars(self).items():
            if isinstance(network, Network) and network.inputs < self.encoding.size:
                setattr(self, name, network.widened(self.encoding.size))
        goes_on = ~some.has_ended[:, 0]
        self._mean_reward = float(some.rewards[goes_on, 0].mean()) if goes_on.any() else 0.0
        self._density = min(2 * float(np.mean(some.rewards[:, 0] != np.median(some.rewards[:, 0]))), 1.0)
        worth = self._worth(some)
        gaps = abs(worth - worth[:, :1])[some.is_tried]
        self._gap_scale = float(np.quantile(gaps[gaps > 0], _USUAL)) if gaps.any() else 0.0
        scale = math.sqrt(np.square(worth[:, 0]).mean())
        if scale <= 1e-6 * self._gap_scale:  # all values are equal but for rounding, and dividing by it would overflow
            scale = self._gap_scale
        for network in (self._network, self._target, self.network) if scale else ():
            for part in network.layers[-1]:
                part[..., 0] *= self._value_scale / scale  # so that no value changes
        self._value_scale = scale

    def _worth(self, groups: Groups) -> np.ndarray:
        """[group, candidate]: the reward and the value of what it led to."""
        count, candidates, columns = groups.reached.shape
        left = groups.steps_left - 1
        inputs = self.encoding(groups.reached.reshape(-1, columns), np.repeat(left, candidates))
        later = self._target(inputs, _VALUE)
        if self.discount > 1 - _FADING and not self._is_short:  # errors add up, so take the lesser of two (as TD3 does)
            later = np.minimum(later, self.network(inputs, _VALUE))
        later = later.reshape(count, candidates) * self._value_scale
        # A value that runs away with its own errors is held to what the rewards could add up to.
        span, (low, high) = self._span(left)[:, None], self._reward_range
        later = later.clip((low - self._mean_reward) * span, (high - self._mean_reward) * span)
        later = np.where(groups.has_ended | (left == 0)[:, None], -self._mean_reward * span, later)
        return groups.rewards - self._mean_reward + self.discount * later

    def _fit(self, groups: Groups) -> None:
        worth, rows = self._worth(groups), np.arange(len(groups.seen))
        activations = self._network.activations(self.encoding(groups.seen, groups.steps_left))
        outputs = self._network.head(activations[-1])
        errors, gaps = np.zeros_like(outputs), worth / (self._gap_scale or 1.0)
        chosen = (self._fit_action if self._is_box else self._fit_advantages)(
            groups, gaps, outputs[:, 1:], errors[:, 1:]
        )
        errors[:, 0] = outputs[:, 0] - worth[rows, chosen] / (self._value_scale or 1.0)
        errors[:, 0] *= _VALUE_WEIGHT
        self._network.backpropagate(activations, errors / len(rows), self._gradient)
        self.updates += 1
        rate = _RATE * math.sqrt(1 - 0.996**self.updates) / math.sqrt(1 + self.updates / _COOLING)
        how = rate, rate * _DECAY, 1 / _TARGET_LAG, 1 / min(_POLICY_LAG, 1 + self.updates / 10)
        moments, averages = (self._mean.weights, self._square.weights), (self._target.weights, self.network.weights)
        _update.call(self._network.weights, self._gradient.weights, moments, averages, how)

    def _fit_advantages(self, groups: Groups, gaps: np.ndarray, outputs: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Returns the policy's candidate. To take the one that did best would be to foresee the noise."""
        rows = np.arange(len(gaps))[:, None]
        predicted = np.where(groups.is_tried, outputs[rows, groups.actions], -np.inf)
        chosen = predicted.argmax(axis=1)[:, None]
        predicted, gaps = predicted - predicted[rows, chosen], gaps - gaps[rows, chosen]
        is_settled = ~groups.is_tried | ((predicted < -_CLEARLY_WORSE) & (gaps < predicted))
        misses = np.where(is_settled, 0.0, predicted - gaps).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
        misses -= ~is_settled * (misses.sum(axis=1) / (~is_settled).sum(axis=1))[:, None]
        errors[rows, groups.actions] = misses / gaps.shape[1]
        return chosen[:, 0]

    def _fit_action(self, groups: Groups, gaps: np.ndarray, outputs: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Towards the candidates, each weighted by how well it did. Returns the one that is nearest to the policy's."""
        offsets = outputs[:, None] - groups.actions
        weights = np.exp(np.clip(gaps - gaps.mean(axis=1, keepdims=True), -_CLEARLY_WORSE, _CLEARLY_WORSE / 2))
        errors[:] = 4 * np.einsum("gc,gca->ga", weights / weights.sum(axis=1, keepdims=True), offsets)
        return np.square(offsets).sum(axis=2).argmin(axis=1)
