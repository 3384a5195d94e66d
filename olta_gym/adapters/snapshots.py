"""Quick ways to save and restore the state of the envs that we know, and of those that users describe."""

import copy
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from olta_gym import checks
from olta_gym.model import Simulator


class Snapshot(NamedTuple):
    save: Callable[[Any], Any]
    restore: Callable[[Any, Any], None]
    #: The env's present observation. Only built-in snapshots have it.
    observe: Callable[[Any], Any] | None = None
    #: How the private twin follows the live env at each decision. "share": it takes the live attributes as
    #: they are, for a step changes none in place but those in `own`. "copy": it takes copies. "restore": it
    #: takes the plain settings and a snapshot.
    follow: str = "restore"
    own: dict[str, Callable[[Any], Any]] = {}
    #: What a plan sees that the agent should not, always or where the env's `hidden_if` is set.
    hidden: str = ""
    hidden_if: str = ""


_registered: dict[type, Snapshot] = {}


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
    _registered[env_class] = Snapshot(save, restore)


def find_snapshot(env: gym.Env) -> Snapshot | None:
    """Built-in snapshots hold for exact classes alone: a subclass may have more state."""
    kind = type(env)
    for base in kind.__mro__:
        if base in _registered:
            return _registered[base]
    if "step" in vars(env):
        return None
    if is_ours(env):
        return _OURS
    if kind.__module__.startswith("gymnasium.envs.mujoco."):
        return _MUJOCO
    if kind.__module__.startswith("minigrid.envs.") and "babyai" not in kind.__module__:
        return _MINIGRID
    return _GYMNASIUM.get(kind.__name__) if kind.__module__.startswith("gymnasium.envs.") else None


def is_ours(env: Any) -> bool:
    """Whether an env steps its simulator and does nothing else."""
    stepper = getattr(env.step, "__module__", "")
    return isinstance(vars(env).get("simulator"), Simulator) and stepper.startswith("olta_gym.envs.")


def _fields(observe: Callable[[Any], Any], *names: str, **more: Any) -> Snapshot:
    return Snapshot(functools.partial(_save_fields, names), _restore_fields, observe, "share", **more)


def _save_fields(names: tuple[str, ...], env: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(env).items() if name in names}


def _restore_fields(env: Any, saved: dict[str, Any]) -> None:
    env.__dict__.update(saved)


def _cell(env: Any) -> int:
    return int(env.s)


def _raw_state(env: Any) -> np.ndarray:
    return np.array(env.state, np.float32).reshape(len(env.state))


def _restore_hands(env: Any, saved: tuple[Any, Any]) -> None:
    from gymnasium.envs.toy_text.blackjack import draw_card

    env.player, env.dealer = list(saved[0]), [saved[1], draw_card(env.np_random)]  # a new hidden card


def _restore_ours(env: Any, state: Any) -> None:
    env.simulator._state = state
    env.simulator._rng.restart(env.np_random.bit_generator.random_raw() >> 1)


def _restore_physics(env: Any, data: Any) -> None:
    import mujoco

    mujoco.mj_copyData(env.data, env.model, data)  # the state alone will not do: rewards read derived positions


def _save_grid(env: Any) -> Any:
    things = [thing for thing in [*env.grid.grid, env.carrying] if thing is not None and thing.type != "wall"]
    things += [thing.contains for thing in things if thing.contains is not None]
    return dict(vars(env)), list(env.grid.grid), [(thing, dict(vars(thing))) for thing in things]


def _restore_grid(env: Any, saved: Any) -> None:
    vars(env).update(saved[0])
    env.grid.grid[:] = saved[1]
    for thing, values in saved[2]:
        vars(thing).update(values)


_get_obs = operator.methodcaller("_get_obs")
_GYMNASIUM = {
    "FrozenLakeEnv": _fields(_cell, "s"),
    "CliffWalkingEnv": _fields(_cell, "s"),
    "TaxiEnv": _fields(
        _cell,
        "s",
        "fickle_step",
        hidden="whether the passenger will change their mind",
        hidden_if="fickle_passenger",
    ),
    "BlackjackEnv": Snapshot(lambda env: (tuple(env.player), env.dealer[0]), _restore_hands, _get_obs, "share"),
    "CartPoleEnv": _fields(_raw_state, "state", "steps_beyond_terminated"),
    "AcrobotEnv": _fields(operator.methodcaller("_get_ob"), "state"),
    "MountainCarEnv": _fields(_raw_state, "state"),
    "Continuous_MountainCarEnv": _fields(_raw_state, "state"),
    "PendulumEnv": _fields(_get_obs, "state"),
}
_OURS = Snapshot(
    operator.attrgetter("simulator._state"),
    _restore_ours,
    operator.attrgetter("simulator.state"),
    "share",
    {"simulator": operator.methodcaller("clone", 0)},
)
_MUJOCO = Snapshot(lambda env: copy.copy(env.data), _restore_physics, _get_obs, "share", {"data": copy.copy})
_MINIGRID = Snapshot(
    _save_grid,
    _restore_grid,
    operator.methodcaller("gen_obs"),
    "copy",
    hidden="the whole grid, and not only the agent's view",
)
