"""What all agents do: a planner, and for OLTA a criterion, behind `act(obs)`."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np

from olta_gym.adapters.connect import Wishes, connect
from olta_gym.adapters.link import NEW_EPISODE, Link
from olta_gym.adapters.twin.attributes.paths import checked_names
from olta_gym.adapters.vector.sub_envs import is_vector_env, unbatch
from olta_gym.agents.batch import Batch, Member
from olta_gym.agents.belief.bootstrap import find_prior
from olta_gym.agents.belief.making import make_sources
from olta_gym.agents.belief.source import StateSource
from olta_gym.agents.criteria import ALWAYS, NO_SUBTREE, Auto, Criterion, Verdict
from olta_gym.agents.resolving import asks_for_a_tree, default_planner, knowledge_of, resolve, undecided
from olta_gym.agents.view import Decision, Stats, TreeView, best_plan
from olta_gym.agents.warm_up import load_compiled_code
from olta_gym.compiled import jit
from olta_gym.compiled.kernel import clock
from olta_gym.compiled.rng import random_bit, seed_for
from olta_gym.messages import checks
from olta_gym.messages.blame import warn
from olta_gym.messages.progress import decision_line
from olta_gym.model import Action, LateWrite, State
from olta_gym.planners.account import Account
from olta_gym.planners.averaging.planner import AveragingPlanner
from olta_gym.planners.blas import one_thread
from olta_gym.planners.catalog import Entry, find_planner
from olta_gym.planners.choice import BoxChooser, Chooser
from olta_gym.planners.contract import AGE, Plan, Planner, Remedy, Situation
from olta_gym.planners.settings import TRAJECTORY_PLANNERS, Hook, Predictor, Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.tree.loop import TreePlanner
from olta_gym.policy.policy import Policy as LearnedPolicy
from olta_gym.system import interrupts, processes
from olta_gym.system.cluster import Client, ClusterPool, is_client
from olta_gym.system.processes import Pool

_KEEP, _IMPROVE = Remedy.NONE, Remedy.IMPROVE  # an enum is slow to look up
_ANYTIME = (None, "graph", "beam", "rollout", *TRAJECTORY_PLANNERS)
_NOTHING = contextlib.nullcontext()
_SPOT_CHECK = 10  # decisions on one plan, after which a model that may have changed is asked again


class _Factory:
    """Apart from `Agent`, so that `help` and editors show the signature of `__init__`."""

    def __new__(cls, env: Any = None, *args: Any, **keywords: Any) -> Any:
        parameters = inspect.signature(cls.__init__).parameters if keywords else {}
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
            for name in keywords.keys() - parameters.keys():
                raise TypeError(checks.unknown("setting", name, sorted(parameters.keys() - {"self", "env"})))
        if not is_vector_env(env):
            return super().__new__(cls)
        threads, seed = keywords.pop("threads", None), keywords.pop("seed", None)
        pool = _pool_for(keywords.get("workers"))

        def make(sub_env: gym.Env) -> Member:
            with processes.sharing_cores(1):  # they take turns with one pool
                return _member(cls(sub_env, *args, **keywords), pool)  # type: ignore[call-arg,arg-type]

        return Batch(env, make, 1 if pool else threads, seed)


class Agent(_Factory):
    """All that the agents share."""

    _planner_name: str
    _now: Situation

    def __init__(
        self,
        env: object,
        *,
        budget: int | None = None,
        horizon: int | None = None,
        discount: float | None = None,
        exploration: float | None = None,
        temperature: float | None = None,
        normalize: bool | None = None,
        paired: bool | None = None,
        max_calls: int | None = None,
        time_limit: float | None = None,
        see_step_limit: bool | None = None,
        rollout_policy: Hook | Predictor | None = None,
        leaf_value: Hook | str | None = None,
        features: Hook | None = None,
        actions: Iterable[Any] | int | gym.Space | None = None,
        bookkeeping: Sequence[str] | None = None,
        resample: Callable[[Any, np.random.Generator], object] | None = None,
        set_state: Callable[[Any, Any], object] | None = None,
        observations_only: bool | None = None,
        particles: int | None = None,
        prior: Callable[[np.random.Generator], Any] | Sequence[Any] | np.ndarray | None = None,
        reward_range: tuple[float, float] | None = None,
        bounds: str | None = None,
        widening: tuple[float, float] | None = None,
        workers: int | Client | None = None,
        threads: int | None = None,
        progress: bool = False,
        seed: int | None = None,
    ) -> None:
        self._set_up(env, self._planner_name, None, given_settings(locals()))

    def _set_up(self, env: object, planner: Any, criterion: Criterion | None, given: dict[str, Any]) -> None:
        if "threads" in given:
            raise TypeError("threads is a setting of an agent on a vector env")
        self._shows_progress = checks.flag("progress", given.pop("progress", False))
        given |= {"progress": True} if self._shows_progress else {}
        if "see_step_limit" in given:
            checks.flag("see_step_limit", given["see_step_limit"])
        hooks = [given.get(name) for name in ("rollout_policy", "leaf_value", "features")]
        has_hook = any(hook is not None and not isinstance(hook, str) for hook in hooks)
        self._hooked = has_hook or (criterion is not None and criterion.reads_obs)
        needs_obs = self._hooked or planner == "rollout"  # whose policy the user may call
        if "bookkeeping" in given:
            given["bookkeeping"] = checked_names(given["bookkeeping"])
        wishes = Wishes(
            actions=given.get("actions"),
            features=given.get("features"),
            hooked=needs_obs,
            see_step_limit=given.get("see_step_limit"),
            bookkeeping=given.get("bookkeeping", ()),
            knowledge=knowledge_of(given),
            takes_batches=planner in _ANYTIME and (planner is not None or not asks_for_a_tree(given, criterion)),
        )
        self._link = connect(env, wishes)
        world, self._account = self._link.world, Account()
        self._account.tells_of_a_wait = not given.keys() & {"max_calls", "time_limit"}
        self._criterion = criterion.with_thresholds(world.thresholds) if criterion else None
        self._given, pool = given, _pool_for(given.get("workers"))
        if isinstance(pool, ClusterPool):  # the settings hold no connection
            given["workers"] = pool.count
        if pool and world.is_traced:
            pool = None
            warn("workers are not used: JAX runs whole batches of rollouts on its own device")
        prior = find_prior(world, given.get("prior")) if world.sensor else None
        if planner is None:
            planner = default_planner(given, criterion, self._link, prior)
        if planner is None:
            first, chooser = ("beam", Chooser) if world.actions.count else ("cem", BoxChooser)
            settings = undecided(resolve(given, find_planner(first, world), self._criterion, world))
            self._simulation = Simulation(world, self._link.noise, settings, pool)
            self._planner: Planner = chooser(settings, self._simulation, self._account, self._make_planner)
        else:
            entry = find_planner(planner, world)
            settings = resolve(given, entry, self._criterion, world)
            self._simulation = Simulation(world, self._link.noise, settings, pool)
            self._planner = self._made(entry, settings)
        self._sources = make_sources(self._link, self._simulation, self._account, settings, prior)
        self._decisions = self._replans = self._free_decisions = self._earlier_episodes_steps = 0
        self._seconds = 0.0
        self._has_warned = False
        is_our_tree_search = isinstance(self._planner, TreePlanner) and not self._hooked
        self._runs_only_kernels = world.quick and is_our_tree_search and not self._shows_progress
        self._start_anew(settings.seed)
        if self._simulation.pool:
            self._simulation.pool.start()
        if settings.time_limit and not self._simulation.compiled and planner in _ANYTIME:
            load_compiled_code(_Toy, planner, not world.actions.count)

    def _make_planner(self, name: str) -> Planner:
        entry = find_planner(name, self._link.world, is_chosen=True)
        return self._made(entry, resolve(self._given, entry, self._criterion, self._link.world))

    def _made(self, entry: Entry, settings: Settings) -> Planner:
        has_workers = (settings.workers or 1) > 1 or self._simulation.pool
        if has_workers and entry.traits.is_tree_search and not self._link.world.is_traced:
            self.close()
            self._simulation.pool = None
            warn(f"{entry.name} cannot use workers, as the simulations of a tree search wait for each other")
        if settings.particles and entry.traits.plans_sequences:
            return AveragingPlanner(entry, settings, self._simulation, self._account)
        return entry.make(settings, self._simulation, self._account)

    def close(self) -> None:
        """End the worker processes, if there are any. A later `act` starts them again."""
        if self._simulation.pool:
            self._simulation.pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def reset(self, seed: int | None = None) -> None:
        """Drop the plan and the belief, as at the start of an episode.

        What the planner has learned of the simulator is kept. With a seed that is forgotten too, and the agent goes on
        as a new one with that seed would.
        """
        if seed is None:
            self._drop_plan()
        else:
            self._start_anew(seed)

    def _start_anew(self, seed: int | None) -> None:
        self._simulation.reseed(seed_for("agent", seed))
        self._planner.forget()
        self._drop_plan()

    def _drop_plan(self) -> None:
        self._plan: Plan | None = None
        self._action: Action = None

    def act(
        self, obs: Any, info: Mapping[str, Any] | None = None, *, last_action: Any = None, params: Any = None
    ) -> Any:
        """Return the action to play now.

        Args:
            obs: The latest observation. For a `Model` with no hidden state, it is the state.
            info: The latest info dict. It is needed only if the env gives its action mask there.
            last_action: The action that your loop played, if it was not the one that the agent returned.
            params: The fourth argument of a `Model`'s step, such as a forecast. It holds until you give another.
        """
        # Kernels drop no signal, and a guard takes as long as a small search.
        if self._decisions and self._runs_only_kernels:
            return self._act(obs, info, last_action, params)
        guard = interrupts.Guard()
        try:
            with guard, one_thread() if self._simulation.pool else _NOTHING:  # BLAS threads spin, and slow the workers
                if not self._shows_progress:
                    return self._act(obs, info, last_action, params)
                step = self._decisions - self._earlier_episodes_steps + 1
                calls = self._account.calls
                with decision_line(step, lambda: self._account.calls - calls):
                    return self._act(obs, info, last_action, params)
        except BaseException:  # it may have come before the decision began, or in the middle of leaving it
            guard.close()
            self._link.leave()
            raise

    def _act(self, obs: object, info: Mapping[str, Any] | None, last_action: object, params: object) -> object:
        started, calls, link = clock(), self._account.calls, self._link
        played = self._action if last_action is None else link.world.actions.from_user(last_action, "last_action")
        link.world.check_params(params)
        reading, mask, steps = link.read(obs, info, played)
        last_plan, self._plan, self._action = self._plan, None, None  # the next decision is sound if this one raises
        if not link.steps_left:  # the env's next step only resets it
            return link.world.actions.first()
        planner, world = self._planner, link.world
        if planner.watches_the_account:  # the first decision's time limit leaves out the trial of the twin
            self._account.open(planner.settings, started if self._decisions else clock())
        else:
            self._account.started = started
        try:
            if last_plan is None or steps not in (0, 1):
                steps = NEW_EPISODE
                link.start_episode()
            if steps != 1:
                last_plan, self._earlier_episodes_steps = None, self._decisions
                planner.start_episode()
            self._simulation.observation = obs
            news = _News(reading, mask, played, steps, params)
            plan = self._decide_soundly(last_plan, news) if link.needs_audits else self._decide(last_plan, news)
            planner.played(plan)
            action = plan.action if plan.action is not None else self._any_action(self._now)
        except jit.CompileError as error:
            raise world.explain(error) from error
        except MemoryError as error:
            raise MemoryError("a search took more memory than there is; give a smaller budget or max_calls") from error
        finally:
            link.leave()
        self._plan, self._action, self._cost = plan, action, self._account.calls - calls
        self._decisions += 1
        self._free_decisions += not self._cost
        self._seconds += clock() - started
        return link.to_user(action)

    def _decide_soundly(self, last_plan: Plan | None, news: "_News") -> Plan:
        """Again, whenever simulations turn out to have changed what they all shared."""
        while True:
            try:
                try:
                    return self._decide(last_plan, news)
                finally:
                    self._link.world.audit()  # after an error too, which may come of such a change
            except LateWrite:
                self._link.start_again()
                self._planner.forget()
                self._account.renew()
                last_plan = None
                news = news._replace(steps=0) if news.steps == 1 else news  # the sources have taken that step

    def _decide(self, last_plan: Plan | None, news: "_News") -> Plan:
        """Algorithm 2 of the paper."""
        planner, criterion, world = self._planner, self._criterion, self._link.world
        state, mask, played, steps, params = news
        revision = world.revision
        for source in self._sources:
            state = source.follow(state, played, steps)
        if params is not None:  # only now, since the last step was played under the old ones
            world.take_params(params)
        if world.revision != revision:
            last_plan = None
        allowed = mask & world.dynamics.mask(state) or mask & world.actions.everything
        now = Situation(state, allowed, self._link.steps_left, self._now.depth + 1 if last_plan else 0)
        kept = planner.carry(last_plan, played, now) if last_plan and criterion else None
        verdict = self._judge(criterion, kept, now) if criterion else ALWAYS
        self._verdict, self._now = verdict, now
        if kept and verdict.remedy is _KEEP:
            return kept
        if kept and verdict.remedy is _IMPROVE:
            return planner.improve(kept, now)
        now.depth = 0
        plan = planner.plan(now)
        self._replans += 1
        if plan.tried != now.allowed and not self._has_warned:
            self._warn_if_blind(plan, now)
        return plan

    def _judge(self, criterion: Criterion, kept: Plan | None, now: Situation) -> Verdict:
        most = self._planner.settings.max_reuse
        if most is not None and now.depth > most:
            return Verdict(Remedy.REPLAN, AGE, now.depth, most, judge="max_reuse")
        if not kept:
            return NO_SUBTREE
        is_due = self._link.world.may_change_unseen and now.depth % _SPOT_CHECK == 0
        if is_due and not self._planner.still_holds(kept, now):
            return Verdict(Remedy.REPLAN, "the model no longer gives what the old plan assumed")
        return criterion.judge(kept, now, self._planner)

    def _warn_if_blind(self, plan: Plan, now: Situation) -> None:
        settings, allowed, tried = self.settings, now.allowed.bit_count(), plan.tried.bit_count()
        limits = {"time_limit": settings.time_limit, "max_calls": settings.max_calls}
        named = " and ".join(f"{name}={value:g}" for name, value in limits.items() if name in settings.given)
        if named and (plan.action is None or 2 * tried < allowed or (settings.max_calls or allowed) < allowed):
            self._has_warned = True
            outcome = f"tried only {tried} of the {allowed} actions" if tried else "had to play an action blind"
            least = max(allowed, 2) * (1 if settings.planner in ("graph", "beam", "rollout") else 2)
            pace = self._account.pace
            seconds = f", or about {least / pace:.2g} s," if settings.time_limit and pace else ""
            more = f", besides moving particles={settings.particles}" if settings.moves_particles else ""
            warn(f"within {named} the agent {outcome}; it takes {least} calls{seconds} to try each{more}")

    def _any_action(self, now: Situation) -> Action:
        """For when there was no room for one simulation."""
        simulation = self._simulation
        if simulation.world.actions.count:
            return random_bit(now.allowed, simulation.rng)
        return simulation.world.dynamics.rollout_action(now.state, simulation.noise)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Any, Any]:
        """Do what `act` does, in the form that stable-baselines3 calls.

        It takes one observation or a batch of one, and returns `(actions, state)`.
        """
        observations = unbatch(observation, self._link.observation_space, 1)
        if episode_start is not None and np.any(episode_start):
            self.reset()
        if observations is not None:
            return np.array([self.act(observations[0])]), state
        action = self.act(observation)
        return action if isinstance(action, dict) else np.asarray(action), state

    @property
    def settings(self) -> Settings:
        """The settings in force, with their defaults filled in. To change one, make a new agent."""
        return self._planner.settings

    @property
    def stats(self) -> Stats:
        """The counts of decisions and model calls, and the seconds spent, since the agent was made."""
        return Stats(self._decisions, self._replans, self._account.calls, self._seconds, self._free_decisions)

    @property
    def last_decision(self) -> Decision:
        """The last action, with its reason and its cost. It is None before the first decision and after `reset`."""
        if self._plan is None:
            return None  # type: ignore[return-value]  # typed for its use after `act`
        world, verdict = self._link.world, self._verdict
        action = self._link.as_played(self._action)
        return Decision(
            action=action,
            reused=verdict.remedy is not Remedy.REPLAN,
            reason=verdict.reason(),
            plan=best_plan(self._plan, world) or [action],
            model_calls=self._cost,
            statistic=verdict.statistic,
            threshold=verdict.threshold,
            topped_up=verdict.remedy is Remedy.IMPROVE,
        )

    @property
    def tree(self) -> TreeView:
        """The node of the plan at which the last action was chosen, or None if `last_decision` is None."""
        if self._plan is None:
            return None  # type: ignore[return-value]
        return TreeView(self._plan.frozen(), self._link.world, self._now.depth, self._now.state)

    @property
    def policy(self) -> LearnedPolicy | None:
        """The policy that the planner `rollout` has learned so far, or None. `policy(obs)` returns an action."""
        return self._planner.policy

    @property
    def belief(self) -> np.ndarray | None:
        """The particles or the scenarios; None where the state is known.

        Each has the form of an observation without noise, or of a model's state. On other people's envs it is a record
        with a field for each attribute that is estimated or redrawn, as in `agent.belief["mass"]`.
        """
        return self._sources[-1].belief() if self._sources and self._plan else None

    def __repr__(self) -> str:
        shown = {"planner": self.settings.planner, "criterion": self.settings.criterion}
        shown |= self._given
        pairs = [f"{name}={checks.brief(value)}" for name, value in shown.items() if value is not None]
        return f"{type(self).__name__}({', '.join(pairs)})"


class _News(NamedTuple):
    """What has come in since the last decision: a link's `Reading`, the action played, and any `params`."""

    reading: object
    mask: int
    played: Action
    steps: int
    params: object


class _Toy(Agent):
    def __init__(self, env: object, planner: str | None, **settings: object) -> None:
        self._set_up(env, planner, Auto(), settings)


def given_settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The settings among the arguments of an `__init__` that are not left at None."""
    others = ("self", "env", "criterion", "planner")
    return {name: value for name, value in arguments.items() if value is not None and name not in others}


class Insides(NamedTuple):
    """What the rest of the package may see of an agent."""

    link: Link
    planner: Planner
    plan: Plan | None
    state: State
    sources: list[StateSource]


def insides(agent: Agent) -> Insides:
    return Insides(agent._link, agent._planner, agent._plan, agent._now.state if agent._plan else None, agent._sources)


def _pool_for(workers: object) -> Pool | ClusterPool | None:
    if is_client(workers):
        return ClusterPool(workers)
    return None if workers is None else processes.make_pool(checks.whole("workers", workers, 1, processes.MAX_WORKERS))


def _member(agent: Agent, pool: Pool | ClusterPool | None) -> Member:
    agent._simulation.pool = None if agent._link.world.is_traced else pool
    return Member(agent, agent._link.world.actions.first(), agent._simulation.compiled, agent._hooked)
