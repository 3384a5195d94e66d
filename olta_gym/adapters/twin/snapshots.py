"""Which snapshot an env has: the user's, a built-in one, or one that the env offers."""

import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym

from olta_gym.adapters.engines.base import Native
from olta_gym.adapters.engines.registry import module_for_env
from olta_gym.adapters.engines.snapshot import Follow, Snapshot
from olta_gym.messages import checks
from olta_gym.model import Simulator

#: The users' snapshots, which a sweep sends to its workers.
registered: dict[type, Snapshot] = {}


def register_snapshot(env_class: type, *, save: Callable[[Any], Any], restore: Callable[[Any, Any], None]) -> None:
    """Tell agents how to move an env of this class, or of a subclass, between states.

    `save(env)` returns all that a step can change, in a form that later steps leave alone.
    `restore(env, saved)` puts it back, any number of times. It is only ever called on the agent's private twin,
    and may draw from `env.np_random` to resample what the agent should not know. Leave generators out.
    """
    if not (isinstance(env_class, type) and issubclass(env_class, gym.Env)) or issubclass(env_class, gym.Wrapper):
        raise TypeError(f"env_class must be a class such as type(env.unwrapped), got {checks.brief(env_class)}")
    checks.takes("save", save, "env")
    checks.takes("restore", restore, "env", "saved")
    registered[env_class] = Snapshot(save, restore, name="a registered snapshot")


def _registered_for(env: gym.Env) -> Snapshot | None:
    return next((registered[base] for base in type(env).__mro__ if base in registered), None)


def find_snapshot(env: gym.Env, is_drawn: bool = False, is_reworked: bool = False) -> Snapshot | None:
    """Built-in snapshots hold for exact classes alone, as a subclass may have more state.

    `is_drawn` says that the observations are pictures of the env, and `is_reworked` that a wrapper may change its
    rewards or its ends.
    """
    if users := _registered_for(env):
        return users
    if "step" in vars(env):
        return None
    if is_ours(env):
        return _OURS
    module = module_for_env(type(env))
    return module.snapshot_of(env, is_drawn, is_reworked) if module else None


def offered_snapshot(env: gym.Env) -> Snapshot | None:
    """From `get_state()` and `set_state(state)`, as plangym has them."""
    try:
        inspect.signature(type(env).get_state).bind(env)  # type: ignore[attr-defined]
        inspect.signature(type(env).set_state).bind(env, None)  # type: ignore[attr-defined]
    except (AttributeError, TypeError, ValueError):
        return None
    return Snapshot(
        operator.methodcaller("get_state"), _set_state, name="its get_state and set_state", needs_copying=True
    )


def _set_state(env: Native, state: object) -> None:
    env.set_state(state)


def secret_of(env: gym.Env) -> str | None:
    """What a plan on an env that we know, or on a subclass, sees and the agent should not."""
    module = module_for_env(type(env))
    return module.secret_of(env) if module and not _registered_for(env) else None


def is_ours(env: Native) -> bool:
    """Whether an env steps its simulator and does nothing else."""
    stepper = getattr(env.step, "__module__", "")
    return isinstance(vars(env).get("simulator"), Simulator) and stepper.startswith("olta_gym.envs.")


def _restore_ours(env: Native, state: Native) -> None:
    env.simulator.raw_state, env.idle_steps = state, 0
    env.simulator.rng.restart(env.np_random.bit_generator.random_raw() >> 1)


def _our_info(env: Native) -> Mapping[str, Native]:
    return env.simulator.world.info(env.simulator.raw_state)


_OURS = Snapshot(
    operator.attrgetter("simulator.raw_state"),
    _restore_ours,
    operator.attrgetter("simulator.state"),
    Follow.SHARE,
    {"simulator": operator.methodcaller("clone", 0)},
    _our_info,
    volatile=frozenset(["episodes", "steps", "idle_steps", "_trail"]),
)
