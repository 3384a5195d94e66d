"""The agents that users make, and what their settings mean."""

import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym import checks
from olta_gym.agents.agent import Agent, given_settings
from olta_gym.agents.batch import Batch
from olta_gym.agents.criteria import BY_NAME, CriterionLike, make_criterion
from olta_gym.cluster import Client
from olta_gym.planners.settings import Hook, Predictor
from olta_gym.planners.users import PlanningFunction


class OLUCT(Agent):
    """Open-loop UCT, planning anew at every step (Lecarpentier et al., 2018)."""

    _planner_name = "oluct"


class OLOP(Agent):
    """Open-loop optimistic planning at every step."""

    _planner_name = "olop"


class HOLOP(Agent):
    """Hierarchical open-loop optimistic planning at every step, for a `Box` of actions."""

    _planner_name = "holop"


class UCT(Agent):
    """Closed-loop UCT at every step."""

    _planner_name = "uct"


class _POMCP(Agent):
    _planner_name = "pomcp"


class _Graph(Agent):
    _planner_name = "graph"


class _Beam(Agent):
    _planner_name = "beam"


class _CEM(Agent):
    _planner_name = "cem"


class _ICEM(Agent):
    _planner_name = "icem"


class _MPPI(Agent):
    _planner_name = "mppi"


class _ILQG(Agent):
    _planner_name = "ilqg"


class _Rollout(Agent):
    _planner_name = "rollout"


#: For each planner, the agent that searches anew at every step.
PLAIN_AGENTS = {
    kind._planner_name: kind
    for kind in (OLUCT, OLOP, HOLOP, UCT, _POMCP, _Graph, _Beam, _CEM, _ICEM, _MPPI, _ILQG, _Rollout)
}


class OLTA(Agent):
    """Keeps what is left of its last plan, and searches again only when its criterion objects.

    A setting that is None takes its default, which on our envs is the paper's. `agent.settings` shows what is in force.

    Args:
        env: A Gymnasium env, a vector env, a `Model`, or a function `(state, action, rng)`.
        criterion: A name such as "sdsd" or "sdsd:1.5", an object from `olta_gym.agents.criteria`, `a & b`, or a
            function `(tree, obs)` that returns True to keep the plan.
        planner: "graph", "beam", "cem", "icem", "mppi", "ilqg", "rollout", "oluct", "olop", "holop", "uct", "pomcp",
            or a function `(search, state)` that returns a `Node`. With none, `auto` chooses one, unless the env or a
            setting calls for a tree search.
        max_reuse: The most decisions in a row that may reuse a plan.
        budget: The iterations of a tree search. For olop and the other planners, the model calls of a search; for
            rollout, those of training in the first episode.
        horizon: The steps of a rollout. For graph, beam, cem, icem, mppi and ilqg, the depth of the plan.
        discount: What a reward is worth for each step that it is away, from 0 to 1.
        exploration: Cp, the weight of the bonus for actions that have seldom been tried. For icem and mppi, the
            standard deviation of their noise, in half-widths of the `Box`.
        temperature: For mppi, λ: a sample whose return is lower by this much gets 1/e of the weight.
        normalize: Whether Cp counts in units of the range of the returns seen.
        paired: Whether the n-th simulations of all first actions meet the same noise.
        max_calls: The most model calls for one decision.
        time_limit: The most seconds for one decision.
        see_step_limit: Whether simulations end where `TimeLimit` would end the episode. On, except on our envs.
        rollout_policy: A function of `obs` or of `(obs, rng)`, or an object with `predict`, that plays the rollouts.
            The default planners keep to it until they find something better.
        leaf_value: A function of the same form that values the state where a simulation stops, or "route".
        features: A function of `obs` that gives the numbers by which states are compared.
        actions: The actions to plan over: a list, or for a function also a count or a space.
        bookkeeping: The names of the env's attributes that affect no observation, reward or ending, such as a running
            total or a history. They tell no states apart, and are not copied at each model call.
        resample: A function `(twin, rng)` that redraws what the agent cannot know, in an unwrapped copy of the env. It
            is called once for each scenario, and never on the env itself.
        set_state: A function `(twin, obs)` that writes what was measured into the agent's copy of the env. The env is
            then a simulator that nobody steps.
        observations_only: Whether the agent never reads the env's state, and estimates it from the observations.
        particles: The size of the belief, or the number of scenarios.
        prior: The first belief: a function of `rng`, or a list of states.
        reward_range: For olop, the lowest and the highest reward of one step.
        bounds: For olop, "kl" or "hoeffding".
        widening: For uct, (k, α): an action tried n times has up to k·n^α outcomes.
        workers: The number of processes that simulate, or a Dask `Client`; not for a tree search. The decisions are
            those of one process.
        threads: For a vector env, the threads on which compiled searches run.
        progress: Whether a long decision shows its step, its model calls and its time, in a terminal or a notebook.
        seed: Of the agent's own random stream.
    """

    def __init__(
        self,
        env: object,
        criterion: CriterionLike = "auto",
        *,
        planner: str | PlanningFunction | type[Agent] | None = None,
        max_reuse: int | None = None,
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
        given = given_settings(locals())
        if isinstance(planner, type) and issubclass(planner, Agent):  # an agent's class stands for its planner
            planner = planner._planner_name
        _refuse_a_swap(criterion, planner)
        self._set_up(env, planner, make_criterion(criterion), given)


def _refuse_a_swap(criterion: object, planner: object) -> None:
    if isinstance(criterion, str) and (name := criterion.strip().lower()) in PLAIN_AGENTS:
        raise ValueError(f'{name} is a planner, and the second argument is the criterion; write planner="{name}"')
    if isinstance(criterion, type) and issubclass(criterion, Agent):
        raise TypeError(f"the second argument is the criterion; write planner={criterion.__name__}")
    if isinstance(planner, str) and planner.partition(":")[0] in BY_NAME:
        raise ValueError(f'{planner} is a criterion, and not a planner; write criterion="{planner}"')


class _Fixed:
    """Stands where a setting would be an attribute, so that assigning to it is not ignored in silence."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, agent: object, kind: type) -> None:
        raise AttributeError(f"{self._name} is a setting; read agent.settings.{self._name}")

    def __set__(self, agent: object, value: object) -> None:
        raise AttributeError(f"an agent's settings are fixed; make a new one with {self._name}={checks.brief(value)}")


for _name in inspect.signature(OLTA.__init__).parameters.keys() - {"self", "env"}:
    setattr(Agent, _name, _Fixed(_name))
    setattr(Batch, _name, _Fixed(_name))


# The other agents take the same settings, but for OLTA's own three.
_SETTINGS = inspect.cleandoc(OLTA.__doc__ or "").partition("\n\n")[2]
_SHARED = re.sub(r"\n {4}(criterion|planner|max_reuse): .*(\n {8}.*)*", "", _SETTINGS)
for _kind in (OLUCT, OLOP, HOLOP, UCT):
    _kind.__doc__ = f"{_kind.__doc__}\n\n{_SHARED}"
