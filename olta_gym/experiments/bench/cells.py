"""The episodes of a benchmark: which agent plays which instance under which limit, and how one is scored."""

import dataclasses
import functools
import importlib
import inspect
import json
import re
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, SupportsFloat, TypeAlias

import gymnasium as gym

from olta_gym.envs.solved.problem import Problem, naive_regret
from olta_gym.experiments import episodes, names
from olta_gym.experiments.study import MAX_CELLS, Cell, label, make_cells
from olta_gym.messages import checks
from olta_gym.messages.blame import in_one_line
from olta_gym.planners.contract import Unsuitable
from olta_gym.registration import SOLVED_PROBLEMS
from olta_gym.system import processes

#: A name, or a function `(env, seed, max_calls)` that makes an agent.
AgentSource: TypeAlias = str | Callable[..., object]
Agents: TypeAlias = AgentSource | Iterable[AgentSource] | Mapping[str, AgentSource]
#: Nobody is to look at these while developing a planner, so that they stand for problems that it has never seen.
HELD_OUT = ("Ferry", "Fishery", "Dispatch", "Knapsack", "Inventory")
#: In these the agent may not see the whole state.
HIDDEN = tuple(name for name, (module, _) in SOLVED_PROBLEMS.items() if module == "hidden")
_SETS: dict[str, Callable[[str], bool]] = {
    "development": lambda name: name not in HELD_OUT + HIDDEN,
    "held-out": lambda name: name in HELD_OUT,
    "hidden": lambda name: name in HIDDEN,
    "finite": lambda name: (
        name not in HIDDEN and isinstance(gym.make(problem_id(name)).action_space, gym.spaces.Discrete)
    ),
}


def problem_id(name: str) -> str:
    """Return the id under which Gymnasium knows a solved problem."""
    return f"olta_gym/{name}-v0"


class _RegretMeter(gym.Wrapper):
    """Adds up the regret of the actions that are played, and the time that passes between the steps."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        assert isinstance(env.unwrapped, Problem)
        self.problem = env.unwrapped
        self.regret = 0.0
        self.thinking_seconds = 0.0
        self._last_step_ended = time.perf_counter()

    def step(self, action: object) -> tuple[object, SupportsFloat, bool, bool, dict[str, Any]]:
        self.thinking_seconds += time.perf_counter() - self._last_step_ended
        self.regret += self.problem.regret(action)
        result = self.env.step(action)
        self._last_step_ended = time.perf_counter()
        return result


class BenchCell(Cell):
    """One episode of one instance. The env's noise depends on the instance alone, so any two runs can be paired."""

    @property
    def instance(self) -> int:
        return self.env_settings["instance"]

    @functools.cached_property
    def key(self) -> tuple[str, str, str, str]:
        _, _, agent, agent_settings = super().key
        return self.env_source.id, json.dumps({"instance": self.instance}), agent, agent_settings

    def seed(self, study_seed: int, episode: int) -> int:
        """Return the agent's seed. Each limit has its own, so that a comparison may count them as independent."""
        return episodes.episode_seed(study_seed, f"{self.env} {self.agent_settings.get('max_calls')}", self.instance)

    def make_agent(self, env: gym.Env, seed: int) -> object:
        if self.agent_source == "random":  # it is within every limit, and takes no settings
            agent = episodes.RandomAgent(env)
            agent.reset(seed)
            return agent
        if callable(self.agent_source):  # it is on its honour
            return super().make_agent(env, seed)
        settings = {**env.get_wrapper_attr("agent_settings"), **self.agent_settings}
        return Cell.make_agent(dataclasses.replace(self, agent_settings=settings), env, seed)

    def play(self, env: gym.Env, agent: object, seed: int) -> tuple[float, ...]:
        meter = _RegretMeter(env)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # an agent's advice about limits, in every episode
            episode = episodes.play(meter, agent, episodes.episode_seed(0, self.env, self.instance))
        episode = episode._replace(seconds=episode.seconds or meter.thinking_seconds)
        family: type = type(meter.problem)
        return *episode, meter.regret, 1 - meter.regret / naive_regret(family, self.instance)


def make_bench_cells(
    agents: Agents,
    problems: list[str],
    instances: range,
    limits: list[int | None],
    agent_settings: Mapping[str, Any],
) -> list[BenchCell]:
    """Return every combination, but for the problems that an agent's planner refuses."""
    if "max_calls" in agent_settings:
        raise ValueError("max_calls is the benchmark's own axis; give it as --max-calls")
    templates = make_cells(problems, _with_users_functions(agents), 1, {}, agent_settings)
    if (count := len(templates) * len(limits) * (instances.stop - instances.start)) > MAX_CELLS:
        raise ValueError(f"a benchmark has at most {MAX_CELLS:,} episodes, and this one has {count:,}")
    cells: list[BenchCell] = []
    refusals: dict[str, Unsuitable] = {}
    for template in templates:
        try:
            at_each_limit = _at_each_limit(template, limits)
        except Unsuitable as refusal:
            refusals[template.agent] = refusal
            continue
        for instance in instances:
            cells += [dataclasses.replace(cell, env_settings={"instance": instance}) for cell in at_each_limit]
    for agent in refusals.keys() - {cell.agent for cell in cells}:
        raise ValueError(f"{agent} can play none of these problems: {refusals[agent]}")
    return sorted(cells, key=lambda cell: (problems.index(cell.env), cell.instance))  # a solution is then used at once


def _at_each_limit(template: Cell, limits: list[int | None]) -> list[BenchCell]:
    """Make each agent once, so that a bad setting stops the benchmark before it starts."""
    env = template.make_env()
    source = template.agent_source
    if isinstance(source, str) and not isinstance(env.action_space, gym.spaces.Discrete):
        source = re.sub(r"^oluct\b", "holop", source)  # the open-loop tree search for these actions
    each = [{**template.agent_settings, "max_calls": limit} for limit in limits]
    if callable(source) and not _takes_max_calls(source):
        each = [template.agent_settings]
    cells = [BenchCell(template.env, template.env_source, {}, template.agent, source, one, 1) for one in each]
    for cell in cells:
        _try_to_make(cell, env)
    return cells


def _try_to_make(cell: BenchCell, env: gym.Env) -> None:
    try:
        with processes.sharing_cores(1):
            agent = cell.make_agent(env, 0)
    except Exception as error:
        if isinstance(error, Unsuitable) or not callable(cell.agent_source):
            raise
        cause = f"the agent {cell.agent} cannot be made on {cell.env}: {in_one_line(error)}"
        raise ValueError(f"{cause}. Choose the problems that it suits with --problems") from error
    if not hasattr(agent, "act"):
        raise TypeError(f"the agent {cell.agent} must be a function of (env, seed, max_calls) whose result has act")


def _takes_max_calls(function: Callable[..., object]) -> bool:
    parameters = inspect.signature(function.__init__ if isinstance(function, type) else function).parameters  # type: ignore[misc]
    return "max_calls" in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())


def _with_users_functions(agents: Agents) -> Agents:
    """Import the function that a name such as "myagents:make" stands for."""

    def loaded(source: AgentSource) -> AgentSource:
        found = isinstance(source, str) and re.fullmatch(r"([\w.]+?)(?:\.py)?:([^\W\d]\w*)", source.strip())
        if not found or found[1].lower() in names.AGENT_NAMES:
            return source
        try:
            return getattr(importlib.import_module(found[1]), found[2])
        except (ImportError, AttributeError) as error:
            raise ValueError(f"cannot import the agent {source!r}: {error}") from error

    if isinstance(agents, str):
        agents = agents.split(",")
    if isinstance(agents, Mapping):
        return {name: loaded(source) for name, source in agents.items()}
    return [loaded(source) for source in agents] if isinstance(agents, Iterable) else agents


def find_problems(wanted: str | Iterable[str] | None) -> list[str]:
    """Return the short names of the problems, from names, ids and the names of sets, in any letter case."""
    if wanted is None:
        return list(SOLVED_PROBLEMS)
    if isinstance(wanted, str):
        wanted = wanted.split(",")
    if not isinstance(wanted, Iterable) or not (wanted := list(wanted)):
        raise ValueError(f"problems must list at least one name, got {checks.brief(wanted)}")
    spellings = {
        spelling.lower(): name for name in SOLVED_PROBLEMS for spelling in (name, f"{name}-v0", problem_id(name))
    }
    chosen: set[str] = set()
    for given in wanted:
        word = str(given).strip().lower()
        if word in _SETS:
            chosen.update(filter(_SETS[word], SOLVED_PROBLEMS))
        elif word in spellings:
            chosen.add(spellings[word])
        else:
            raise ValueError(checks.unknown("problem", given, [*SOLVED_PROBLEMS, *_SETS]))
    return [name for name in SOLVED_PROBLEMS if name in chosen]


def agent_label(agent: str, settings: Mapping[str, Any]) -> str:
    """Return the name of an agent in the results: its own, with any settings but the limit."""
    return label(agent, {name: value for name, value in settings.items() if name != "max_calls"})
