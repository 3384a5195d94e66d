"""The agents: a planner, and for OLTA a criterion, behind `act(obs)`."""

import sys
import warnings
from typing import Any

import numba
import numpy as np

from olta_gym import checks, kernel
from olta_gym.adapters.connect import connect
from olta_gym.adapters.vectors import is_vector_env, unbatch
from olta_gym.agents import belief
from olta_gym.agents.batch import Batch
from olta_gym.agents.criteria import NO_SUBTREE, Criterion, Verdict, make_criterion
from olta_gym.agents.planners import find_planner
from olta_gym.agents.search import Search
from olta_gym.agents.view import Decision, Stats, TreeView, best_plan
from olta_gym.rng import random_bit, seed_for

_ALWAYS = Verdict(False, "plans at every step")


class Agent:
    """All that the agents share. The settings are described in docs/agents.md."""

    _planner_name: str
    _max_reuse = sys.maxsize
    _warned_blind = False

    def __new__(cls, env: Any = None, *args: Any, **settings: Any) -> Any:
        return Batch(cls, env, args, settings) if is_vector_env(env) else super().__new__(cls)

    def __init__(self, env: Any, *, seed: int | None = None, **settings: Any) -> None:
        self._set_up(env, self._planner_name, None, seed, settings)

    def _set_up(self, env: Any, planner: Any, criterion: Criterion | None, seed: int | None, settings: Any) -> None:
        given = {name: value for name, value in settings.items() if value is not None}
        hooks = [given.get(name) for name in ("rollout_policy", "leaf_value", "features")]
        hooked = any(hook is not None and not isinstance(hook, str) for hook in hooks)
        self._hooked = hooked or bool(criterion and criterion._reads_obs)
        see_step_limit = checks.flag("see_step_limit", given["see_step_limit"]) if "see_step_limit" in given else None
        self._link = connect(env, given.pop("actions", None), self._hooked, see_step_limit)
        world = self._link.world
        planner = find_planner(planner, continuous=not world.actions.count)
        for name in settings:
            if name not in Search.keywords | {"actions", "particles", "prior", "see_step_limit", *planner.options}:
                known = sorted(
                    {*Search.keywords, "actions", "particles", "prior", "seed", "see_step_limit", *planner.options}
                )
                raise TypeError(checks.unknown("setting", name, known))
        for name in planner.unused & given.keys():
            raise ValueError(f"this planner has no use for {name}; leave it out, or use oluct")
        if criterion and (lacking := criterion._needs - planner.provides):
            raise ValueError(f"the criterion {criterion} needs sampled {min(lacking)}, which this planner lacks")
        believed = checks.whole("particles", given.get("particles", belief.PARTICLES), 1, belief.MAX_PARTICLES)
        if not world.sensor and {"particles", "prior"} & given.keys():
            raise ValueError("particles and prior need a hidden state: observation_noise, or a model's likelihood")
        prior = belief.find_prior(world, given.get("prior")) if world.sensor else None
        self._search = Search(self._link, given, planner, criterion, believed * bool(world.sensor))
        self._planner = self._search.planner = planner(
            self._search, **{k: given[k] for k in planner.options if k in given}
        )
        self._criterion = criterion and criterion._bind(self._search)
        self._belief = belief.Belief(self._search, prior) if world.sensor else None
        self._bounded = bool(self._search.max_calls or self._search.time_limit)
        self._decisions = self._replans = 0
        self._seconds = 0.0
        self._reseed(seed)
        self.reset()

    def _reseed(self, seed: int | None) -> None:
        self._search.rng.restart(seed_for("agent", seed))
        self._search.noise.restart(self._search.rng.bits())

    def reset(self, seed: int | None = None) -> None:
        """Drop the tree and the belief. With a seed, go on as a new agent with that seed would."""
        if seed is not None:
            self._reseed(seed)
        self._root: Any = None
        self._action: Any = None

    def act(self, obs: Any, info: Any = None, *, last_action: Any = None) -> Any:
        """The action to play now.

        `info` is for envs that give their action mask only there. `last_action` is the action that the loop
        played, if it was not the one advised.
        """
        started = kernel.clock()
        link, search = self._link, self._search
        played = self._action if last_action is None else link.world.actions.from_user(last_action, "last_action")
        reading, mask, steps = link.read(obs, info, played)
        if not link.steps_left:  # the env's next step only resets it
            self.reset()
            return link.world.actions.first()
        previous, calls = self._root, search.calls
        self._root = self._action = None  # so that the next decision is sound if this one raises
        search.state, search.mask = reading, mask
        if self._bounded:
            search.open(started if self._decisions else kernel.clock())  # the first includes checking the twin
        try:
            verdict, root = self._review(previous, played, steps)
            if root is None or not verdict.keep:
                search.depth = 0
                root = self._planner.plan()
                self._replans += 1
                if not self._warned_blind and root.tried != search.world.actions.everything:
                    self._warn_if_blind(root)
            action = root.action
            if action is None:  # there was no time for one iteration
                action = self._any_action()
        except numba.TypingError as error:
            raise link.world.explain(error) from error
        except MemoryError as error:
            raise MemoryError(
                "a search took more memory than there is; give a smaller budget, horizon or max_calls"
            ) from error
        finally:
            link.leave()
        self._root, self._action, self._verdict, self._cost = root, action, verdict, search.calls - calls
        self._decisions += 1
        self._seconds += kernel.clock() - started
        return link.world.actions.to_user(action)

    def _review(self, previous: Any, played: Any, steps: int) -> tuple[Verdict, Any]:
        """Bring the belief up to date, and ask whether what is left of the last tree will do."""
        search = self._search
        if self._belief:
            if previous is None or steps not in (0, 1):
                self._belief.begin(search.state)
            elif steps:
                self._belief.update(played, search.state)
            search.state = self._belief.centre()
        if not self._criterion:
            return _ALWAYS, None
        if previous is None or steps != 1:
            return NO_SUBTREE, None
        search.depth += 1
        if search.depth > self._max_reuse:
            return Verdict(False, "max_reuse: steps since planning", search.depth, self._max_reuse), None
        return self._criterion._review(previous, played, search)

    def _warn_if_blind(self, root: Any) -> None:
        search = self._search
        allowed, tried = search.allowed().bit_count(), root.tried.bit_count()
        limit = next((name for name in ("time_limit", "max_calls") if getattr(search, name)), None)
        if limit and (root.action is None or 2 * tried < allowed):
            self._warned_blind = True
            outcome = f"tried only {tried} of the {allowed} actions" if tried else "had to play an action blind"
            warnings.warn(f"within {limit}={getattr(search, limit):g} the agent {outcome}; raise it", stacklevel=3)

    def _any_action(self) -> Any:
        search = self._search
        if search.world.actions.count:
            return random_bit(search.allowed(), search.rng)
        return search.world.dynamics.rollout_action(search.state, search.noise)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Any, Any]:
        """`act` as stable-baselines3 calls it, on one observation or a batch of one: `(actions, state)`."""
        observations = unbatch(observation, self._link.observation_space, 1)
        if episode_start is not None and np.any(episode_start):
            self.reset()
        action = self.act(observation if observations is None else observations[0])
        action = action if isinstance(action, dict) else np.asarray(action)
        if observations is not None and isinstance(action, dict):
            return np.array([action]), state
        return action if observations is None else action[None], state

    @property
    def stats(self) -> Stats:
        return Stats(self._decisions, self._replans, self._search.calls, self._seconds)

    @property
    def last_decision(self) -> Decision | None:
        """None before the first decision and after `reset`."""
        if self._root is None:
            return None
        world, verdict = self._link.world, self._verdict
        action = world.actions.to_user(self._action)
        plan = best_plan(self._root, world) or [action]
        return Decision(
            action,
            verdict.keep,
            verdict.reason(),
            plan,
            self._cost,
            verdict.statistic,
            verdict.threshold,
            verdict.topped_up,
        )

    @property
    def tree(self) -> TreeView | None:
        """The node at which the last action was chosen."""
        search = self._search
        return self._root and TreeView(self._root.frozen(), search.world, search.depth, search.state)

    @property
    def belief(self) -> np.ndarray | None:
        """The particles, each in the form of an observation without noise; None where the state is known."""
        if self._belief is None or self._root is None:
            return None
        return np.array([self._link.world.observe(state) for state in self._search.believed_states()])


class OLUCT(Agent):
    """Open-loop UCT, planning anew at every step (Lecarpentier et al., 2018).

    `env` is a Gymnasium env, a vector env or a `Model`. The main settings are `budget` (iterations), `horizon`
    (of a rollout), `exploration`, `discount`, `rollout_policy`, `leaf_value`, `max_calls`, `time_limit`,
    `actions` and `seed`. On our envs they default to the paper's.
    """

    _planner_name = "oluct"


class OLOP(Agent):
    """Open-loop optimistic planning at every step. It adds the settings `reward_range` and `bounds`."""

    _planner_name = "olop"


class HOLOP(Agent):
    """Hierarchical open-loop optimistic planning at every step, for a `Box` of actions."""

    _planner_name = "holop"


class UCT(Agent):
    """Closed-loop UCT at every step. It adds the setting `widening`."""

    _planner_name = "uct"


class OLTA(Agent):
    """Keeps the subtree under the action that it played, and plans anew only when its criterion objects.

    `criterion` is a name such as "sdsd" or "sdsd:1.5", an object from `olta_gym.agents.criteria`, `a & b`, or a
    function `(tree, obs)` that returns True to keep the subtree. `planner` is "oluct", "olop", "holop", "uct" or
    a function `(search, state)` that returns a `Node`; by default the first or the third, as the actions need.
    At most `max_reuse` decisions in a row reuse the tree. The other settings are those of `OLUCT`.
    """

    def __init__(
        self,
        env: Any,
        criterion: Any = "auto",
        *,
        planner: Any = None,
        max_reuse: int | None = None,
        seed: int | None = None,
        **settings: Any,
    ) -> None:
        if max_reuse is not None:
            self._max_reuse = checks.whole("max_reuse", max_reuse)
        self._set_up(env, planner, make_criterion(criterion), seed, settings)
