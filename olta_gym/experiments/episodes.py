"""Envs and agents by name, and the playing of one episode."""

import contextlib
import copy
import inspect
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from olta_gym import checks
from olta_gym.actions import MAX_ACTIONS, ActionBox, enumerate_space
from olta_gym.adapters.engines.registry import rules_of
from olta_gym.adapters.link import NO_ACTION, NativeLink
from olta_gym.adapters.twin.masks import Masks
from olta_gym.adapters.twin.wrappers import layers_of, renames_actions
from olta_gym.agents.agent import Agent, insides
from olta_gym.agents.criteria import BY_NAME
from olta_gym.agents.named import OLTA, PLAIN_AGENTS
from olta_gym.agents.view import Stats
from olta_gym.blame import warn
from olta_gym.compiled.rng import PythonRandom, derive_seed, random_bit, seed_for
from olta_gym.finite_spaces import size_of
from olta_gym.planners.settings import UNDECIDED
from olta_gym.registration import ENVS

AGENT_NAMES = [*PLAIN_AGENTS, "olta", *(f"olta-{name}" for name in BY_NAME), "random"]
OLTA_ONLY = {"planner", "max_reuse"}
AGENT_KEYWORDS = inspect.signature(OLTA.__init__).parameters.keys() - {"self", "env", "seed"}
_LONG_EPISODE, _LONG_WAIT = 10_000, 30.0  # steps; and seconds, for a tenth of them


class Episode(NamedTuple):
    steps: int
    total_reward: float
    model_calls: int
    replans: int
    seconds: float
    truncated: bool
    free_decisions: int


def _shortened(name: str) -> str:
    return name.removeprefix("olta_gym/").removesuffix("-v0")


def is_our_name(name: str) -> bool:
    return _shortened(name) in ENVS


def find_env(name: str) -> gym.envs.registration.EnvSpec:
    """From an id, `module:id`, or the short form of one of ours."""
    module, _, name = name.strip().rpartition(":")
    if module:
        try:
            __import__(module.removesuffix(".py"))
        except ImportError as error:
            raise ValueError(f"cannot import {module!r} for the env {name!r}: {error}") from error
    if is_our_name(name):
        return gym.spec(f"olta_gym/{_shortened(name)}-v0")
    if name not in gym.registry:
        raise ValueError(_unknown_env(name, module))
    return gym.spec(name)


def _unknown_env(name: str, module: str) -> str:
    own = _ids_in_this_folder()
    meant = [f"{file}:{one}" for one, file in own.items() if name in (one, one.rpartition("-v")[0], file, f"{file}.py")]
    if meant and not module:
        return f"unknown env {name!r}; an env of your own is named after the module that registers it: write {meant[0]}"
    others = [one for one in gym.registry if not one.startswith("olta_gym/")]
    hint = "" if name.endswith(".py") else checks.nearest(name, [*ENVS, *others])
    advice = f"{module} must call gymnasium.register with that id" if module else "for your own, write MODULE:ID"
    return (
        f"unknown env {name!r}{hint}; the choices are {', '.join(ENVS)} and any registered id; {advice}, as in "
        "myenv:Shop-v0"
    )


def _ids_in_this_folder() -> dict[str, str]:
    """Those that its Python files seem to register, each with its module. Nothing is run."""
    found: dict[str, str] = {}
    for path in sorted(Path().glob("*.py"))[:200]:
        with contextlib.suppress(OSError), path.open(errors="replace") as file:
            ids = re.findall(r"""register\(\s*(?:id\s*=\s*)?["']([\w./-]+)["']""", file.read(2**20))
            found |= dict.fromkeys(ids, path.stem)
    return found


def short_name(spec: gym.envs.registration.EnvSpec) -> str:
    return spec.name if spec.namespace == "olta_gym" else spec.id


def env_defaults(spec: gym.envs.registration.EnvSpec) -> dict[str, Any]:
    """The keywords of one of our envs, with their defaults; nothing for other envs."""
    if spec.namespace != "olta_gym":
        return {}
    parameters = inspect.signature(gym.envs.registration.load_env_creator(str(spec.entry_point))).parameters
    return {name: parameter.default for name, parameter in parameters.items()}


def spelled_for(spec: gym.envs.registration.EnvSpec, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords keep their case, unless the env is ours or takes them only in lower case."""
    if all(name == name.lower() for name in settings):
        return dict(settings)
    creator: Any = spec.entry_point
    creator = gym.envs.registration.load_env_creator(creator) if isinstance(creator, str) else creator
    known = {*inspect.signature(creator).parameters, *spec.kwargs, "max_episode_steps"} if creator else set()
    spelled: dict[str, Any] = {}
    for name, value in settings.items():
        if spec.namespace == "olta_gym" or (name not in known and name.lower() in known):
            name = name.lower()
        if name in spelled:
            raise ValueError(f"the keyword {name!r} is given twice")
        spelled[name] = value
    return spelled


def make_env(spec: gym.envs.registration.EnvSpec, settings: Mapping[str, Any]) -> gym.Env:
    known = env_defaults(spec)
    for name, value in settings.items():
        if name == "max_episode_steps":
            checks.whole(name, value, 1)
        elif known and name not in AGENT_KEYWORDS:
            checks.choice(f"{spec.name} keyword", name, [*known, "max_episode_steps"])
    try:
        return gym.make(spec, **settings, disable_env_checker=True)
    except TypeError as error:
        words = str(error).partition(" was raised from the environment creator")[0]
        for name in (name for name in AGENT_KEYWORDS & settings.keys() if repr(name) in words):
            words = f"{name} is a setting of the agent, and not of the env; write -a {name}={settings[name]}"
        raise TypeError(words) from error
    except (LookupError, AssertionError) as error:
        raise ValueError(f"{spec.id} cannot be made with {dict(settings)}: {error!r}") from error


def _warn_if_endless(env: gym.Env, agent: object) -> None:
    """Of a long episode. Some envs count their own steps."""
    has_its_own = "max_steps" in vars(env.unwrapped) or type(env.unwrapped).__module__.startswith("ale_py")
    has_its_own |= isinstance(agent, Agent) and insides(agent).link.steps_left > 0
    if not has_its_own and not any(isinstance(layer, gym.wrappers.TimeLimit) for layer in layers_of(env)):
        name = env.spec.id if env.spec else type(env.unwrapped).__name__
        warn(f"an episode of {name} goes on and on, and it has no step limit; give one with -e max_episode_steps=N")


def make_agent(name: str, env: gym.Env, settings: Mapping[str, Any]) -> Any:
    """From a name such as "oluct", "oluct:50" (its budget), "olta" or "olta-sdsd:1.5"."""
    base, _, number = name.partition("&")[0].strip().partition(":")
    if (planner := base.removeprefix("olta-")) != base and planner in PLAIN_AGENTS:
        raise ValueError(f"{planner} is a planner, and not a criterion; write --agent olta --planner {planner}")
    checks.choice("agent", base, AGENT_NAMES)
    for keyword in (settings.keys() - AGENT_KEYWORDS) & {"max_episode_steps", *_keywords_of(env)}:
        raise ValueError(f"{keyword} is a setting of the env, and not of the agent; write -e {keyword}=...")
    if "seed" in settings:
        raise ValueError("seed is not an agent setting here, since each episode has its own; use --seed")
    if base == "random":
        for keyword in settings:
            raise ValueError(f"the agent random takes no settings, got {keyword}")
        return RandomAgent(env)
    if base.startswith("olta"):
        if "criterion" in settings and name != "olta":
            raise ValueError(f"the agent {name} has its criterion; to set another, name the agent olta")
        criterion = name.removeprefix("olta-") if base != "olta" else "auto" + name.removeprefix("olta")
        return OLTA(env, **{"criterion": criterion, **settings})
    if name != base:
        if not number.isdecimal() or "&" in name:
            raise ValueError(f"the agent {base} takes a whole number after its colon, its budget; got {name!r}")
        if "budget" in settings:
            raise ValueError(f"the agent {name} has its budget; to set another, name the agent {base}")
        settings = {**settings, "budget": int(number)}
    for keyword in OLTA_ONLY & settings.keys():
        raise ValueError(f"{keyword} is a setting of the olta agents, and the agent is {name}")
    return PLAIN_AGENTS[base](env, **settings)


def _keywords_of(env: gym.Env) -> set[str]:
    return set(inspect.signature(type(env.unwrapped).__init__).parameters) - {"self", "seed"}


class RandomAgent:
    """Uniform over the allowed actions, from a stream that is unrelated to the env's."""

    def __init__(self, env: gym.Env) -> None:
        self._layers, self._space = layers_of(env), copy.deepcopy(env.action_space)
        rules = None if any(map(renames_actions, self._layers[1:])) else rules_of(self._layers[0])
        listed = enumerate_space(self._space) if size_of(self._space) <= MAX_ACTIONS and not rules else None
        self._actions = rules.actions if rules else listed
        self._masks = Masks(self._layers, self._actions, rules) if self._actions else None
        self._rng = PythonRandom()
        self.stats = Stats()

    def reset(self, seed: int) -> None:
        self._rng.restart(seed_for("random agent", seed))
        self._space.seed(self._rng.bits())

    def act(self, obs: Any, info: Any) -> Any:
        self.stats = Stats(decisions=self.stats.decisions + 1, free_decisions=self.stats.decisions + 1)
        if self._actions is None or self._masks is None:
            return self._space.sample(info["action_mask"]) if "action_mask" in info else self._space.sample()
        if isinstance(self._actions, ActionBox):
            return self._masks.repair(self._layers, obs, info, self._actions.from_user(self._space.sample()))
        if not (allowed := self._masks.read(self._layers, obs, info)):
            raise ValueError(NO_ACTION)
        return self._actions.to_user(random_bit(allowed, self._rng))


def plays_as_in(version: str, agent: object) -> bool:
    """Whether it gives the episodes that it gave in that release, from the same seeds."""
    if version not in ("0.1.0", "0.2.0"):
        return False
    if not isinstance(agent, Agent):
        return not isinstance(agent, RandomAgent)
    link, planner, *_ = insides(agent)
    is_timed_in_python = agent.settings.time_limit and not planner.simulation.compiled
    has_changed = agent.settings.planner in ("uct", "graph", "beam", "cem", UNDECIDED) or is_timed_in_python
    return isinstance(link, NativeLink) and not has_changed


def episode_seed(study_seed: int, env_key: str, episode: int) -> int:
    """The seed of both env and agent, whose streams are unrelated all the same."""
    return derive_seed(study_seed, env_key, episode) >> 10  # exact in a spreadsheet's floats


def play(env: gym.Env, agent: Any, seed: int) -> Episode:
    """One episode of an agent that has been made or reset with its seed."""
    before = getattr(agent, "stats", None) or Stats()
    obs, info = env.reset(seed=seed)
    # Our envs' masks are known to our agents, and reading them again takes as long as a small search.
    if isinstance(agent, Agent):
        wants_info = not insides(agent).link.world.quick
    else:
        wants_info = len(inspect.signature(agent.act).parameters) >= 2
    steps, total, ended, started = 0, 0.0, False, time.perf_counter()
    while not ended:
        obs, reward, terminated, truncated, info = env.step(agent.act(obs, info) if wants_info else agent.act(obs))
        steps, total, ended = steps + 1, total + float(reward), terminated or truncated
        if steps == _LONG_EPISODE or (steps == _LONG_EPISODE // 10 and time.perf_counter() - started > _LONG_WAIT):
            _warn_if_endless(env, agent)
    after = getattr(agent, "stats", None) or Stats()
    calls, replans = after.model_calls - before.model_calls, after.replans - before.replans
    free = after.free_decisions - before.free_decisions
    return Episode(steps, total, calls, replans, after.seconds - before.seconds, not terminated, free)


def close_both(env: gym.Env, agent: object) -> None:
    """An agent that is not ours need not have a `close`."""
    if isinstance(agent, Agent):
        agent.close()
    env.close()
