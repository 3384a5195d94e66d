"""Open-loop optimistic planning."""

import bisect
import math
from typing import Any, NamedTuple

import numpy as np

from olta_gym import checks
from olta_gym.agents.planner import TreePlanner
from olta_gym.agents.problem import Problem
from olta_gym.agents.search import DEFAULT_MAX_CALLS
from olta_gym.agents.tree import SAMPLES, Tree
from olta_gym.jit import compiled_methods, inline, make_rows, natural, outline
from olta_gym.rng import random_bit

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

    def iterate(self, problem: Problem, tree: Tree, state: Any, mask: int) -> int:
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

    by_visits = True
    options = {"reward_range": None, "bounds": "kl"}
    unused = frozenset({"leaf_value", "exploration", "normalize", "paired"})

    def make_rule(self, reward_range: Any, bounds: str) -> Any:
        search = self.search
        reward_range = search.world.reward_range if reward_range is None else reward_range
        if reward_range is None:
            raise ValueError("olop needs reward_range=(lowest, highest), the bounds of one step's reward")
        low, high = checks.vector("reward_range", reward_range, 2, "(lowest, highest)")
        if low >= high:
            raise ValueError(f"reward_range must be (lowest, highest), got {checks.brief(reward_range)}")
        budget = search.budget if "budget" in search.given else search.world.usual_calls or DEFAULT_MAX_CALLS
        length = max(search.horizon, 1)
        if "horizon" not in {*search.given, *search.world.defaults} and 0 < search.discount < 1:
            length = min(length, _paper_length(budget, search.discount))
        if budget < length:
            raise ValueError(f"budget must be at least {length} model calls, for one olop episode; got {budget}")
        self.iterations = self.call_budget = budget
        self.problem = self.problem._replace(horizon=0)
        log_episodes = math.log(max(budget // length, 3))
        use_kl = checks.choice("bounds", bounds, ["kl", "hoeffding"]) == "kl"
        threshold = 2 * log_episodes + 2 * math.log(log_episodes) if use_kl else 4 * log_episodes
        low, high = min(low, 0.0), max(high, 0.0)  # an ended episode's zeros must fit
        idle = [_reward_bound(-low / (high - low), max(count, 1), threshold, use_kl) for count in range(_TABULATED)]
        scratch = [make_rows(length, like, search.compiled) for like in (0.0, 0)]
        return Optimistic(length, low, high, threshold, use_kl, np.array(idle) if search.compiled else idle, *scratch)


def _paper_length(budget: int, discount: float) -> int:
    """L for the largest M, of at least 2, with M·L <= budget."""

    def length(episodes: int) -> int:
        return math.ceil(math.log(episodes) / (2 * math.log(1 / discount)))

    return length(bisect.bisect_right(range(3, budget + 1), budget, key=lambda count: count * length(count)) + 2)
