"""Open-loop optimistic planning."""

import bisect
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from olta_gym.compiled.jit import compiled_methods, inline, make_rows, natural, outline
from olta_gym.compiled.rng import random_bit
from olta_gym.messages import checks
from olta_gym.model import State, World
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Traits
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Problem, Simulation
from olta_gym.planners.tree.flat import SAMPLES, Tree
from olta_gym.planners.tree.loop import DEFAULT_MAX_CALLS, TreePlanner, tree_defaults

_TABULATED = 1024


@outline
def kl_upper_bound(mean: float, level: float) -> float:
    """The largest q with KL(Bernoulli(mean), Bernoulli(q)) <= level."""
    if mean >= 1.0 - 1e-12:
        return 1.0
    if mean <= 1e-12:
        return 1.0 - math.exp(-level)
    entropy = -mean * math.log(mean) - (1.0 - mean) * math.log(1.0 - mean)
    # Both starts lie above the root, from where Newton's method falls to it without overshooting.
    q = min(mean + math.sqrt(level / 2), 1.0 - math.exp(-(level + entropy) / (1.0 - mean)))
    for _ in range(30 if q < 1.0 - 1e-9 else 0):
        excess = -mean * math.log(q) - (1.0 - mean) * math.log(1.0 - q) - entropy - level
        if excess < 1e-6 * level:
            break
        q -= excess * q * (1.0 - q) / (q - mean)
    return q


@inline
def _reward_bound(mean: float, count: int, threshold: float, use_kl: bool) -> float:
    return kl_upper_bound(mean, threshold / count) if use_kl else mean + math.sqrt(threshold / (2 * count))


@compiled_methods
class Optimistic(NamedTuple):
    """A node's `extra` is the sum of its own rewards, and its `bound` the B-value counted from it on."""

    length: int
    low: float
    high: float
    threshold: float
    use_kl: bool
    idle_bounds: Any  # [count]: the bound of a node whose rewards sum to zero, as most do
    rewards: Any  # [step] of the episode under way
    masks: Any

    def branching(self, problem: Problem) -> int:
        return problem.model.choices()

    def settled(self, problem: Problem, tree: Tree, mask: int) -> bool:
        return False

    def reach(self, problem: Problem, tree: Tree) -> int:
        return self.length

    def iterate(self, problem: Problem, tree: Tree, state: State, mask: int) -> int:
        model, noise, choices = problem.model, problem.noise, problem.model.choices()
        start, node, calls, terminated = tree.sizes[SAMPLES], 0, 0, False
        state = kept = problem.start(state)
        action = 0
        for step in range(self.length):
            if step and tree.visits[natural(node)] == 0:  # all continuations tie
                action = action if terminated else problem.policy.choose(model, state, noise)
            else:
                action = random_bit(self.most_hopeful(tree, node, choices, mask)[0], problem.rng)
            self.masks[step] = mask
            node = tree.children_of(node, choices) + action
            reward = 0.0
            if not terminated:
                state, reward, terminated = model.step(state, action, noise)
                if not self.low <= reward <= self.high:
                    raise ValueError("the model gave a reward outside reward_range; widen it")
                kept, mask, calls = model.keep(state), mask if terminated else model.mask(state), calls + 1
            self.rewards[step] = reward
            tree.note(start + step, node, kept, reward)
        tree.back_up(start + self.length, 0.0, problem.discount)
        most = beyond = 0.0  # the most that the later steps could give, and their bound
        for step in range(self.length - 1, -1, -1):
            at = natural(tree.owner[natural(start + step)])
            count = tree.visits[at]
            total = tree.extra[at] = self.rewards[step] + (tree.extra[at] if count > 1 else 0.0)
            if total == 0.0 and count < _TABULATED:
                own = self.idle_bounds[natural(count)]
            else:
                own = _reward_bound(
                    (total / count - self.low) / (self.high - self.low), count, self.threshold, self.use_kl
                )
            tree.bound[at] = own + problem.discount * min(most, beyond)
            most = 1.0 + problem.discount * most
            parent = tree.owner[natural(start + step - 1)] if step else 0
            mask = self.masks[step]
            untried = tree.visits[natural(parent)] == 1 and mask & (mask - 1)  # the usual case, and a quick one
            beyond = math.inf if untried else self.most_hopeful(tree, parent, choices, mask)[1]
        return calls

    def most_hopeful(self, tree: Tree, node: int, choices: int, mask: int) -> tuple[int, float]:
        """The allowed actions with the highest bound, as bits, and that bound."""
        first, best, highest = tree.children_of(node, choices), 0, -math.inf
        for action in range(choices):
            child = natural(first + action)
            if mask >> action & 1:
                bound = tree.bound[child] if tree.visits[child] else math.inf
                best = (best if bound <= highest else 0) | (bound >= highest) << action
                highest = max(highest, bound)
        return best, highest


class OLOPPlanner(TreePlanner):
    """OLOP (Bubeck and Munos, 2010), by default with the bounds of KL-OLOP (Leurent and Maillard, 2019).

    As in those papers, `budget` counts model calls and is split into M episodes of L = ⌈ln M / (2 ln 1/γ)⌉
    steps. Each plays a sequence with the highest B-value, in a tree grown lazily, and the first action played
    most is recommended. The KL threshold is 2 ln M + 2 ln ln M, and Hoeffding's bonus is sqrt(2 ln M / T).

    Departures: L is `horizon` where that is given or the env has one, and else at most 50. Where all
    continuations tie, the rollout policy picks one. Of the actions played at least half as often as the most
    played, the highest mean wins. An ended episode goes on with reward 0, rescaled like any other and at no cost,
    so ending looks neither better nor worse than it is; the calls saved buy more episodes.
    """

    traits = Traits(
        tree_defaults(("leaf_value", "exploration", "normalize", "paired"), reward_range=None, bounds="kl"),
        is_tree_search=True,
    )

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        reward_range = world.reward_range if settings.reward_range is None else settings.reward_range
        if reward_range is None:
            raise ValueError("olop needs reward_range=(lowest, highest), the bounds of one step's reward")
        low, high = checks.vector("reward_range", reward_range, 2, "(lowest, highest)")
        if low >= high:
            raise ValueError(f"reward_range must be (lowest, highest), got {checks.brief(reward_range)}")
        budget = in_force(settings.budget) if "budget" in settings.given else world.usual_calls or DEFAULT_MAX_CALLS
        length, discount = max(in_force(settings.horizon), 1), in_force(settings.discount)
        if "horizon" not in {*settings.given, *world.defaults} and 0 < discount < 1:
            length = min(length, _paper_length(budget, discount))
        if budget < length:
            raise ValueError(f"budget must be at least {length} model calls, for one olop episode; got {budget}")
        checks.choice("bounds", settings.bounds, ["kl", "hoeffding"])
        return dataclasses.replace(settings, budget=budget, horizon=length, reward_range=(low, high))

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        budget, length, use_kl = in_force(settings.budget), in_force(settings.horizon), settings.bounds == "kl"
        log_episodes = math.log(max(budget // length, 3))
        threshold = 2 * log_episodes + 2 * math.log(log_episodes) if use_kl else 4 * log_episodes
        low, high = in_force(settings.reward_range)
        low, high = min(low, 0.0), max(high, 0.0)  # an ended episode's zeros must fit
        idle = [_reward_bound(-low / (high - low), max(count, 1), threshold, use_kl) for count in range(_TABULATED)]
        scratch = [make_rows(length, like, simulation.compiled) for like in (0.0, 0)]
        rule = Optimistic(
            length, low, high, threshold, use_kl, np.array(idle) if simulation.compiled else idle, *scratch
        )
        super().__init__(
            settings, simulation, account, rule, iterations=budget, rollout_steps=0, calls=budget, by_visits=True
        )


def _paper_length(budget: int, discount: float) -> int:
    """L for the largest M, of at least 2, with M·L <= budget."""

    def length(episodes: int) -> int:
        return math.ceil(math.log(episodes) / (2 * math.log(1 / discount)))

    return length(bisect.bisect_right(range(3, budget + 1), budget, key=lambda count: count * length(count)) + 2)
