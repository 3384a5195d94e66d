"""A study: which agents play which envs, under which settings, how often."""

import dataclasses
import functools
import hashlib
import itertools
import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.agents.criteria import Criterion
from olta_gym.agents.named import PLAIN_AGENTS
from olta_gym.envs.maps.formats import load_map
from olta_gym.envs.maps.layouts import GridMap, ShapeMap
from olta_gym.experiments import episodes, names
from olta_gym.messages import checks
from olta_gym.planners.settings import UNDECIDED, Settings, in_force
from olta_gym.registration import ENVS
from olta_gym.system import files, processes

FILE_VERSION = 1
MAX_CELLS = 10_000
MAX_EPISODES = 10**9
#: Keywords whose one value is a list, nested this deep. A list one deeper is an axis.
_NESTING = {"start": 1, "reward_range": 1, "widening": 1, "desc": 1, "waypoints": 2, "actions": 9, "prior": 9}
_NESTING["bookkeeping"] = 1
_OLTA_SETTINGS = {*names.OLTA_ONLY, "criterion"}
_FILE_KEYS = ["envs", "agents", "misstep", "episodes", "seed", "baselines", "reference", "env", "agent"]


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """One agent on one env. A source is a registered env's spec, an agent's name, or the user's function."""

    env: str
    env_source: Any
    env_settings: dict[str, Any]
    agent: str
    agent_source: Any
    agent_settings: dict[str, Any]
    episodes: int

    @functools.cached_property
    def key(self) -> tuple[str, str, str, str]:
        """What the cell is, as text: the env, its settings, the agent and its settings."""
        spec = self.env_source
        defaults = {} if callable(spec) else names.env_defaults(spec)
        settings = {**{name: defaults[name] for name in defaults.keys() & {"misstep"}}, **self.env_settings}
        told = {k: v for k, v in settings.items() if k == "misstep" or k not in defaults or not _equal(v, defaults[k])}
        return self.env, _describe(told), self.agent, _describe(self.agent_settings)

    def seed(self, study_seed: int, episode: int) -> int:
        return episodes.episode_seed(study_seed, self.key[0] + self.key[1], episode)

    def make_env(self, **more: Any) -> gym.Env:
        if callable(self.env_source):
            return self.env_source(**self.env_settings)
        return names.make_env(self.env_source, {**self.env_settings, **more})

    def make_agent(self, env: gym.Env, seed: int) -> Any:
        if callable(self.agent_source):
            return self.agent_source(env, seed=seed, **self.agent_settings)
        agent = names.make_agent(self.agent_source, env, self.agent_settings)
        agent.reset(seed)
        return agent

    def play(self, env: gym.Env, agent: object, seed: int) -> tuple[float, ...]:
        """Play one episode, and return the figures that the store keeps of it."""
        return episodes.play(env, agent, seed)

    @property
    def on_our_env(self) -> bool:
        """Whether the env is a track or a PTSP. The solved problems are played as other people's envs are."""
        spec = self.env_source
        return not callable(spec) and spec.namespace == "olta_gym" and spec.name in ENVS

    @property
    def reusable(self) -> bool:
        """Whether one env and agent may serve many episodes: ours carry nothing over, and others might."""
        return self.on_our_env and not any(map(callable, [self.agent_source, *self.agent_settings.values()]))

    def __str__(self) -> str:
        env, env_settings, agent, agent_settings = self.key
        return f"{label(agent, json.loads(agent_settings))} on {label(env, json.loads(env_settings))}"


def label(name: str, settings: Mapping[str, Any]) -> str:
    return name + (f" ({', '.join(f'{key}={value}' for key, value in settings.items())})" if settings else "")


def _equal(value: Any, default: Any) -> bool:
    return isinstance(value, int | float | str | None) and value == default


def _describe(settings: Mapping[str, Any]) -> str:
    return json.dumps({name: _plain(value) for name, value in sorted(settings.items())}, ensure_ascii=False)


def _plain(value: Any) -> Any:
    """A value for JSON that is the same in every process, and the same for 1 and 1.0."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, int | str | None):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, GridMap | ShapeMap):
        return f"{value.name} #{hashlib.sha256(repr(value.identity()).encode()).hexdigest()[:8]}"
    if isinstance(value, Criterion | os.PathLike):
        return str(value)
    if isinstance(value, functools.partial):
        return label(_plain(value.func), _plain({**dict(enumerate(value.args)), **value.keywords}))
    if getattr(value, "__name__", "") == "<lambda>":
        code = value.__code__
        parts = code.co_code, code.co_names, [_plain(constant) for constant in code.co_consts]
        return f"lambda #{hashlib.sha256(repr(parts).encode()).hexdigest()[:8]}"
    return getattr(value, "__name__", type(value).__name__)


def make_cells(
    envs: Any,
    agents: Any,
    count: int,
    env_settings: Mapping[str, Any],
    agent_settings: Mapping[str, Any],
    baselines: bool = False,
) -> list[Cell]:
    """Every combination. A setting whose value is a list is an axis."""
    count = checks.whole("episodes", count, 1, MAX_EPISODES)
    named_envs, named_agents = _named("envs", envs), _named("agents", "olta" if agents is None else agents)
    env_axes, agent_axes = _axes("env", env_settings), _axes("agent", agent_settings)
    size = len(named_envs) * len(named_agents) * math.prod(map(len, [*env_axes.values(), *agent_axes.values()]))
    if size > MAX_CELLS:
        raise ValueError(f"a study has at most {MAX_CELLS:,} combinations of settings, and this one has {size:,}")
    if not any(callable(maker) or maker.startswith("olta") for _, maker in named_agents):
        for name in agent_axes.keys() & _OLTA_SETTINGS:
            raise ValueError(f"{name} is a setting of the olta agents, and the study has none")
    cells: list[Cell] = []
    for (env, source), settings in itertools.product(named_envs, _combinations(env_axes)):
        if isinstance(given := source, str):
            name, source, settings = _registered(source, settings)
            env = name if env == given else env
        for (agent, maker), options in itertools.product(named_agents, _combinations(agent_axes)):
            if isinstance(maker, str) and not maker.startswith("olta"):
                options = _without_olta_settings(options)
            cell = Cell(env, source, settings, agent, maker, {} if maker == "random" else options, count)
            cells += [reference_cell(cell), cell] if agents is None else [cell]
        if checks.flag("baselines", baselines):
            reusing = [maker for _, maker in named_agents if isinstance(maker, str) and maker.startswith("olta")]
            for maker, options in itertools.product(
                reusing or [_plain_agent_of(named_agents)], _combinations(agent_axes)
            ):
                cells += baseline_cells(Cell(env, source, settings, maker, maker, options, count))
    return list({cell.key: cell for cell in cells}.values())


def _without_olta_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in _OLTA_SETTINGS}


def _plain_agent_of(agents: list[tuple[str, Any]]) -> str:
    names = [maker.partition(":")[0] for _, maker in agents if isinstance(maker, str) and maker != "random"]
    return "olta" if not names else "oluct" if "oluct" in names else names[0]


def _settings_in_play(cell: Cell) -> Settings:
    """Where the agent chooses its planner, it is made to take one decision."""
    with cell.make_env() as env, processes.sharing_cores(1):
        agent = cell.make_agent(env, 0)
        if agent.settings.planner == UNDECIDED:
            agent.act(*env.reset(seed=0))
    return agent.settings


def reference_cell(cell: Cell) -> Cell:
    """The same planner as a cell's agent has, searching anew at every step."""
    planner = _settings_in_play(cell).planner
    if planner not in PLAIN_AGENTS:
        raise ValueError(f"there is no plain agent for the planner {planner}; list the agents to play")
    options = _without_olta_settings(cell.agent_settings)
    return dataclasses.replace(cell, agent=planner, agent_source=planner, agent_settings=options)


def baseline_cells(cell: Cell) -> list[Cell]:
    """A cell's planner at every step, on smaller budgets, and replanning at fixed steps."""
    plain = reference_cell(cell)
    budget, cells = in_force(_settings_in_play(plain).budget), [plain]
    options = {name: value for name, value in plain.agent_settings.items() if name != "budget"}
    for name in (f"{plain.agent}:{max(budget // share, 1)}" for share in (2, 4)):
        cells.append(dataclasses.replace(plain, agent=name, agent_source=name, agent_settings=options))
    for name in ("olta-periodic:2", "olta-periodic:4"):
        cells.append(dataclasses.replace(plain, agent=name, agent_source=name))
    if _settings_in_play(cells[-1]).planner != plain.agent:
        options = {**plain.agent_settings, "planner": plain.agent}
        cells[-2:] = [dataclasses.replace(one, agent_settings=options) for one in cells[-2:]]
    return cells


def check_cells(cells: list[Cell]) -> None:
    """Make every env and agent once, so that a bad setting stops the study before it starts."""
    envs: dict[tuple[str, ...], gym.Env] = {}
    for cell in cells:
        if cell.key[:2] not in envs:
            envs = {cell.key[:2]: cell.make_env()}
        with processes.sharing_cores(1):  # an agent that is only made needs no workers
            agent = cell.make_agent(envs[cell.key[:2]], 0)
        if not hasattr(agent, "act"):
            raise TypeError(f"the agent {cell.agent} must be a function of (env, seed) that returns an object with act")


def single_cell(env: str, agent: str, count: int, env_settings: dict[str, Any], agent_settings: dict[str, Any]) -> Cell:
    """A study with no axes, so that one run meets the seeds that a sweep would."""
    agent = agent.strip().lower()
    return Cell(*_registered(env, env_settings), agent, agent, agent_settings, checks.whole("episodes", count, 1))


def _registered(env: str, settings: dict[str, Any]) -> tuple[str, Any, dict[str, Any]]:
    """A map is loaded now, so that it travels to the workers and a study notices when its file has changed."""
    spec = names.find_env(env)
    settings = names.spelled_for(spec, settings)
    if "map" in names.env_defaults(spec) and isinstance(path := settings.get("map"), str | os.PathLike):
        settings["map"] = load_map(path, start=settings.pop("start", None), waypoints=settings.pop("waypoints", None))
    return names.short_name(spec), spec, settings


def _named(kind: str, sources: Any) -> list[tuple[str, Any]]:
    if isinstance(sources, str):
        sources = sources.split(",")
    if callable(sources):
        sources = [sources]
    if not isinstance(sources, Iterable) or not sources:
        raise ValueError(f"{kind} must list at least one name or function, got {checks.brief(sources)}")

    def tidied(source: Any) -> Any:
        if not isinstance(source, str):
            return source
        return source.strip().lower() if kind == "agents" else source.strip()

    if isinstance(sources, Mapping):
        pairs = [(str(name), tidied(source)) for name, source in sources.items()]
    else:
        sources = [tidied(source) for source in sources]
        pairs = [(source if isinstance(source, str) else _plain(source), source) for source in sources]
    for name, source in pairs:
        if not isinstance(source, str) and not callable(source):
            raise TypeError(f"{kind} must be names, or functions that make one; got {checks.brief(source)}")
        if any(name == other and source != rival for other, rival in pairs):
            raise ValueError(f"two {kind} are both called {name!r}; give a dict of names and functions")
    return pairs


def _axes(kind: str, settings: Any) -> dict[str, list[Any]]:
    if not isinstance(settings, Mapping):
        raise TypeError(f"the {kind} settings must be a table of keywords, got {checks.brief(settings)}")
    axes = {}
    for name, value in settings.items():
        if name.lower() in ("seed", "render_mode"):
            raise ValueError(f"{name} is not an {kind} setting of a study, which sets it by itself")
        axes[name] = list(value) if _depth(value) > _NESTING.get(name.lower(), 0) else [value]
        if not axes[name]:
            raise ValueError(f"{name} must have at least one value")
        objects = {id(one): _plain(one) for one in axes[name] if callable(one) or hasattr(one, "predict")}
        if len(set(objects.values())) < len(objects):
            raise ValueError(f"the values of {name} must differ in their __name__, got {list(objects.values())}")
    return axes


def _depth(value: Any) -> int:
    if not isinstance(value, list | tuple | range | np.ndarray):
        return 0
    return 1 + (_depth(value[0]) if len(value) else 0)


def _combinations(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def read_study(path: Path) -> dict[str, Any]:
    """A study file, as the keywords of `sweep`. Its map paths count from its own folder."""
    file = files.TomlFile(path, files.read_text(path, 2**20), FILE_VERSION, _FILE_KEYS)
    study = {}
    for key, value in file.table.items():
        with file.blame(key):
            if key in ("env", "agent"):
                _axes(key, value)
                key, value = f"{key}_settings", file.lower_case(value) if key == "agent" else value
            elif key in ("envs", "agents"):
                _named(key, value)
            elif key == "reference" and not isinstance(value, str):
                raise TypeError(f"reference must be the name of one agent, got {checks.brief(value)}")
            elif key in ("episodes", "seed"):
                checks.whole(key, value, int(key == "episodes"))
            study[key] = value
    if "envs" not in study:
        raise ValueError(f'{path}: the study names no env; add envs = ["TrackDiscrete"]')
    if all(names.is_our_name(name) for _, name in _named("envs", study["envs"])):  # so that flags override them
        study["env_settings"] = file.lower_case(study.get("env_settings", {}))
    for key, maps in study.get("env_settings", {}).items():
        if key.lower() == "map" and maps:
            listed = maps if isinstance(maps, list) else [maps]
            study["env_settings"][key] = [path.parent / os.path.expanduser(str(one)) for one in listed]
    return study
