"""From the keywords that a user gave to the settings in force."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.adapters.features import flatten
from olta_gym.adapters.link import Knowledge, Link
from olta_gym.adapters.model.plain import ModelWorld
from olta_gym.agents.criteria import Criterion
from olta_gym.messages import checks
from olta_gym.messages.blame import warn
from olta_gym.model import World
from olta_gym.planners.account import UNLIMITED
from olta_gym.planners.averaging.planner import scenarios_within
from olta_gym.planners.catalog import Entry
from olta_gym.planners.contract import Unsuitable
from olta_gym.planners.settings import UNDECIDED, Settings
from olta_gym.planners.tree.loop import DEFAULT_MAX_CALLS, TREE_DEFAULTS

PARTICLES = 300
MAX_PARTICLES = MAX_BUDGET = MAX_HORIZON = 1_000_000
_MAX_NODES = 2**24
#: The settings that every planner takes.
_COMMON = {"max_calls", "time_limit", "max_reuse", "see_step_limit", "features", "actions", "bookkeeping"}
_COMMON |= {"resample", "set_state", "observations_only", "particles", "prior", "workers", "progress", "seed"}
_OF_TREES = {"budget", "exploration", "normalize", "paired", "rollout_policy", "reward_range", "bounds", "widening"}
_ONLY_OF_TREES = _OF_TREES - {"rollout_policy"}
_OWNERS = {"widening": "uct", "reward_range": "olop", "bounds": "olop", "temperature": "mppi"}


def resolve(given: Mapping[str, Any], planner: Entry, criterion: Criterion | None, world: World) -> Settings:
    """Each step overrides those before it."""
    traits, thrift = planner.traits, criterion.thrift if criterion else None
    _refuse_misfits(given, planner, criterion, world)
    values = dict(traits.defaults)
    if traits.is_tree_search:
        if is_hidden(given, world):
            values["paired"] = True
        values |= world.defaults
        if not {"budget", "time_limit"} & {*given, *world.defaults}:
            values["max_calls"] = DEFAULT_MAX_CALLS
        if thrift is not None and "exploration" in values:
            values |= {"normalize": True, "paired": True, "exploration": round(values["exploration"] * 4 / 7, 9)}
        values |= {name: traits.defaults[name] for name in traits.insists_on}
        if "leaf_value" in given and "rollout_policy" not in given:
            values["horizon"] = 0  # the leaf value stands in for the rollout
    if planner.name == "beam" and world.leaf_for_beam:
        values["leaf_value"] = world.leaf_for_beam
    if isinstance(leaf := given.get("leaf_value", values.get("leaf_value")), str):
        values |= world.leaf_values()[checks.choice("leaf_value", leaf, world.leaf_values())].settings
    if world.discount is not None:
        values["discount"] = world.discount
    if is_hidden(given, world):
        values["particles"] = _usual_particles(given, planner, world)
    values |= given
    values = {name: value for name, value in values.items() if name in traits.defaults or name in _COMMON}
    settings = Settings(
        planner=planner.name,
        criterion=repr(criterion) if criterion else None,
        thrift=thrift,
        given=frozenset(given),
        **_checked({**values, "see_step_limit": world.sees_step_limit}, traits.is_tree_search, world),
    )
    if settings.max_calls and settings.particles and settings.max_calls <= settings.particles:
        if settings.moves_particles:
            raise ValueError(f"max_calls must be above the {settings.particles} calls that moving the particles takes")
        if traits.plans_sequences:
            raise ValueError(
                f"max_calls must be above the {settings.particles} calls that a step of all scenarios takes"
            )
    if settings.horizon == 0 and not traits.is_tree_search:  # no steps beyond the first
        settings = dataclasses.replace(settings, horizon=1)
    return planner.adjust(_with_room_for_each_action(settings, world) if traits.is_tree_search else settings, world)


def knowledge_of(given: dict[str, Any]) -> Knowledge:
    """Check the settings that limit what the agent knows."""
    if "resample" in given:
        checks.takes("resample", given["resample"], "twin", "rng")
    if "set_state" in given:
        checks.takes("set_state", given["set_state"], "twin", "obs")
    if not checks.flag("observations_only", given.get("observations_only", False)):
        given.pop("observations_only", None)
    knowledge = Knowledge(*(name in given for name in Knowledge._fields))
    if knowledge.set_state and knowledge.observations_only:
        raise ValueError("set_state writes the state and observations_only estimates it; give one of them")
    return knowledge


def is_hidden(given: Mapping[str, Any], world: World) -> bool:
    """Tell whether the agent plans on a belief or on scenarios."""
    return world.sensor is not None or "resample" in given or "observations_only" in given


def _usual_particles(given: Mapping[str, Any], planner: Entry, world: World) -> int:
    limit = given.get("max_calls")
    limit = None if limit is None else checks.whole("max_calls", limit, 1, UNLIMITED // 2)
    if "resample" in given and "observations_only" not in given:
        return max(scenarios_within(limit) // 2 * 2, 2) if planner.traits.plans_sequences else PARTICLES  # in pairs
    is_a_density = world.sensor is not None and not world.draws_observations
    if limit is None or (is_a_density and limit > PARTICLES):
        return PARTICLES
    return min(max(limit // 3, 1), PARTICLES)


def _refuse_misfits(given: Mapping[str, Any], planner: Entry, criterion: Criterion | None, world: World) -> None:
    for name in sorted(given.keys() - _COMMON - planner.traits.defaults.keys()):
        if name in TREE_DEFAULTS:
            raise ValueError(f"{planner.name} has no use for {name}; leave it out, or use oluct")
        raise TypeError(f"{name} is a setting of {_OWNERS[name]}, and not of {planner.name}")
    if criterion and (lacking := criterion.needs - planner.traits.provides):
        raise ValueError(f"the criterion {criterion} needs sampled {min(lacking)}, which this planner lacks")
    is_honest = planner.traits.is_tree_search or planner.traits.plans_sequences
    if planner.name == "uct" and world.sensor and world.draws_observations:  # it would branch on the state
        is_honest = False
    if is_hidden(given, world) and not is_honest:
        raise Unsuitable(
            f"{planner.name} needs to see the state, and would choose its later actions from what is hidden; leave "
            "planner out, or use pomcp, oluct, beam or cem"
        )
    if "prior" in given and not world.sensor:
        raise ValueError("prior needs a hidden state: observation_noise, or a model's observe or likelihood")
    if "particles" in given and not is_hidden(given, world):
        raise ValueError("particles need a hidden state, as resample, observations_only or a model's observe give")


def _checked(values: dict[str, Any], is_tree_search: bool, world: World) -> dict[str, Any]:
    most_iterations = min(MAX_BUDGET, _MAX_NODES // max(world.actions.count, 2))
    rules: dict[str, Any] = {
        "budget": lambda name, value: checks.whole(name, value, 1, most_iterations if is_tree_search else 10**9),
        "horizon": lambda name, value: checks.whole(name, value, 0, MAX_HORIZON),
        "discount": checks.probability,
        "exploration": lambda name, value: checks.number(name, value, 0, 1e300),
        "temperature": checks.positive,
        "normalize": checks.flag,
        "paired": checks.flag,
        "time_limit": checks.positive,
        "max_calls": lambda name, value: checks.whole(name, value, 1, UNLIMITED // 2),
        "max_reuse": checks.whole,
        "workers": checks.whole,
        "particles": lambda name, value: checks.whole(name, value, 1, MAX_PARTICLES),
    }
    if (features := values.get("features")) is not None and not callable(features):
        raise TypeError(f"features must be a function of obs, got {checks.brief(features)}")
    return {
        name: rules[name](name, value) if name in rules and value is not None else value
        for name, value in values.items()
    }


def _with_room_for_each_action(settings: Settings, world: World) -> Settings:
    if settings.max_calls is None or settings.horizon is None:
        return settings
    longest = max(settings.max_calls // max(world.actions.count, 2) - 2, 0)
    return dataclasses.replace(settings, horizon=min(settings.horizon, longest))


def default_planner(
    given: Mapping[str, Any], criterion: Criterion | None, link: Link, prior: Callable[..., object] | None
) -> str | None:
    """None where it is left to what a few model calls show."""
    world = link.world
    if world.leaf_for_beam and not given.keys() & _OF_TREES - {"budget"}:
        return "beam"
    if is_hidden(given, world) and world.actions.count and not world.defaults:
        if not world.draws_observations:
            warn(
                "with a likelihood alone, plans cannot value information, so the agent will never pay for any. Give "
                "the Model observe=, a function that draws an observation"
            )
            return "oluct"
        if _has_discrete_observations(link, prior):
            return "pomcp"
    tree_search = "oluct" if world.actions.count else "holop"
    if world.defaults or not _uses_auto(criterion):
        return tree_search
    if given.keys() & _ONLY_OF_TREES == {"budget"} and not world.actions.count:
        warn(
            "budget counts the iterations of a tree search, so the planner is holop, which plays much worse than the "
            "default one. To limit the model calls of a decision, give max_calls; or name the planner that you want"
        )
    if asks_for_a_tree(given, criterion):
        return tree_search
    if is_hidden(given, world):
        return "beam" if world.actions.count else "cem"
    return None


def asks_for_a_tree(given: Mapping[str, Any], criterion: Criterion | None) -> bool:
    """Tell whether the criterion or a setting makes a tree search the default planner."""
    return not _uses_auto(criterion) or bool(given.keys() & _ONLY_OF_TREES)


def _uses_auto(criterion: Criterion | None) -> bool:
    return criterion is not None and criterion.thrift is not None


def _has_discrete_observations(link: Link, prior: Callable[..., object] | None) -> bool:
    """An env says so by its observation space. A model's observations are discrete if a few are whole numbers."""
    world = link.world
    if not isinstance(world, ModelWorld):
        return _is_discrete(link.observation_space)
    assert prior is not None
    rng = np.random.default_rng(0)
    drawn = np.concatenate([flatten(world.draw_observation(world.parse(prior(rng)), rng)) for _ in range(8)])
    return bool((drawn == drawn.round()).all())


def _is_discrete(space: gym.Space) -> bool:
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        return all(map(_is_discrete, space.values() if isinstance(space, gym.spaces.Dict) else space))
    return space.dtype is not None and space.dtype.kind != "f"


def undecided(settings: Settings) -> Settings:
    """What is known of them before the planner is chosen."""
    open_ones = {name: None for name in ("budget", "horizon", "discount") if name not in settings.given}
    return dataclasses.replace(settings, planner=UNDECIDED, **open_ones)  # type: ignore[arg-type]
