"""Envs and agents by name, with a hint where a name is wrong."""

import contextlib
import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from olta_gym.agents.criteria import BY_NAME
from olta_gym.agents.named import OLTA, PLAIN_AGENTS
from olta_gym.experiments.episodes import RandomAgent
from olta_gym.messages import checks
from olta_gym.registration import ENVS, SOLVED_PROBLEMS

AGENT_NAMES = [*PLAIN_AGENTS, "olta", *(f"olta-{name}" for name in BY_NAME), "random"]
OLTA_ONLY = {"planner", "max_reuse"}
AGENT_KEYWORDS = inspect.signature(OLTA.__init__).parameters.keys() - {"self", "env", "seed"}


def _shortened(name: str) -> str:
    return name.removeprefix("olta_gym/").removesuffix("-v0")


def is_our_name(name: str) -> bool:
    return _shortened(name) in ENVS or _shortened(name) in SOLVED_PROBLEMS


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
    hint = "" if name.endswith(".py") else checks.nearest(name, [*ENVS, *SOLVED_PROBLEMS, *others])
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
