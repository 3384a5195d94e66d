"""The agents that users make, and what their settings mean."""

import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.agents.agent import Agent, given_settings
from olta_gym.agents.batch import Batch
from olta_gym.agents.criteria import BY_NAME, CriterionLike, make_criterion
from olta_gym.messages import checks
from olta_gym.planners.settings import Hook, Predictor
from olta_gym.planners.users import PlanningFunction
from olta_gym.system.cluster import Client


class OLUCT(Agent):
    """This agent runs open-loop UCT from scratch at every step (Lecarpentier et al., 2018)."""

    _planner_name = "oluct"


class OLOP(Agent):
    """This agent runs open-loop optimistic planning from scratch at every step."""

    _planner_name = "olop"


class HOLOP(Agent):
    """This agent runs hierarchical open-loop optimistic planning at every step, over a `Box` of actions."""

    _planner_name = "holop"


class UCT(Agent):
    """This agent runs closed-loop UCT, the usual Monte Carlo tree search, from scratch at every step."""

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
    """This agent plans in a copy of its env, and plays one plan for as long as a criterion trusts it.

    Call `act(obs)` at each step of your loop. A *model call* is one simulated step, and a *rollout* is a simulated run
    of several. Most users need no setting but `max_calls` or `time_limit`. One that is None takes its default, which
    `agent.settings` shows.

    Args:
        env: A Gymnasium env, a vector env, a `Model`, or a function `(state, action, rng)`.
        criterion: The test of whether the last plan may be played without a new search. It is a name such as "auto",
            "sdsd" or "sdsd:1.5", an object from `olta_gym.agents.criteria`, `a & b`, or a function `(tree, obs)` that
            returns True to keep the plan.
        planner: The search algorithm: "graph", "beam", "cem", "icem", "mppi", "ilqg", "rollout", "oluct", "olop",
            "holop", "uct", "pomcp", or a function `(search, state)` that returns a `Node`. By default the agent
            chooses one.
        max_reuse: The most decisions in a row that may reuse a plan.
        budget: The size of one search. It counts the iterations of oluct, uct, holop and pomcp, and the model calls of
            the other planners. Giving it with no planner selects a tree search; to limit the default, use `max_calls`.
        horizon: The number of steps in a rollout. For graph, beam, cem, icem, mppi and ilqg, it is the plan's length.
        discount: The discount factor γ, from 0 to 1.
        exploration: The weight Cp of a tree search's bonus for actions that have seldom been tried. For icem and mppi,
            it is the standard deviation of their noise, in half-widths of the `Box`.
        temperature: The λ of mppi. A sample whose return is lower by this much gets 1/e of the weight.
        normalize: Whether `exploration` is in units of the range of the returns seen so far.
        paired: Whether a tree search compares its first actions on common random numbers.
        max_calls: The most model calls for one decision.
        time_limit: The most seconds for one decision.
        see_step_limit: Whether simulations end where `TimeLimit` would end the episode. The default is True, except
            on the paper's envs.
        rollout_policy: Your own policy: a function of `obs` or of `(obs, rng)`, or an object with `predict`. A tree
            search plays its rollouts with it. The other planners play it until they find something better.
        leaf_value: A function of `obs` or of `(obs, rng)` that estimates the return from the state where a simulation
            stops. On the PTSP envs it may be "route".
        features: A function of `obs` that returns the numbers by which states are compared, and which a feedback or a
            learned policy reads. By default they are all numbers of the observation.
        actions: The actions to plan over, as a list. If `env` is a function, a count or a space will also do.
        bookkeeping: The names of the env's attributes that affect no observation, reward or ending, such as a running
            total or a history. States that differ only in these count as equal, which saves model calls.
        resample: A function `(twin, rng)` that draws anew what the agent cannot know, such as tomorrow's prices.
            `twin` is an unwrapped copy of the env. The function is called once for each scenario.
        set_state: A function `(twin, obs)` that writes a real plant's measured state into the agent's copy of the env.
            The env is then only a simulator, which your loop does not step.
        observations_only: Whether the agent estimates the env's state from the observations, and never reads it.
        particles: The number of particles in the belief, or of scenarios.
        prior: The belief at an episode's start: a function of `rng` that draws a state, or a list of states.
        reward_range: The lowest and the highest reward of one step, for olop.
        bounds: The confidence bounds of olop: "kl" or "hoeffding".
        widening: The progressive widening (k, α) of uct. An action that was tried n times has up to k·n^α outcomes.
        workers: The number of processes that simulate, or a Dask `Client`. The decisions do not depend on it. Tree
            searches cannot use workers.
        threads: The number of threads for the compiled searches of a vector env.
        progress: Whether a long decision shows its model calls and its time, in a terminal or a notebook.
        seed: The seed of the agent's own random numbers.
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
