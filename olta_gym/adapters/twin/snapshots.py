"""Quick ways to save and restore the state of the envs that we know, and of those that users describe."""

import enum
import operator
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from olta_gym import checks
from olta_gym.adapters.features import as_key
from olta_gym.model import Simulator


class Follow(enum.Enum):
    """How a twin takes the live env's state."""

    SHARE = "the attributes as they are, for a step changes none in place but engines and those in `own`"
    COPY = "copies of the attributes"
    RESTORE = "copies of the attributes, and then the user's snapshot"


class Snapshot(NamedTuple):
    save: Callable[[Any], Any]
    restore: Callable[[Any, Any], None]
    #: The env's present observation, where it can be had without a step.
    observe: Callable[[Any], Any] | None = None
    follow: Follow = Follow.RESTORE
    own: dict[str, Callable[[Any], Any]] = {}
    #: The env's present `info`, as far as it holds the action mask.
    info: Callable[[Any], Mapping[str, Any]] | None = None
    #: Of what `save` returned: equal only for equal states.
    key: Callable[[Any], Hashable] = as_key
    #: The attributes that steps or drawing change. The others are the rules, and so is what `layout` returns.
    volatile: frozenset[str] = frozenset()
    layout: Callable[[Any], Hashable] | None = None
    #: The steps before the env truncates itself, where `key` leaves out the count of them.
    steps_left: Callable[[Any], int] | None = None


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
    registered[env_class] = Snapshot(save, restore)


def _registered_for(env: gym.Env) -> Snapshot | None:
    return next((registered[base] for base in type(env).__mro__ if base in registered), None)


def find_snapshot(env: gym.Env, drawn: bool = False, reworked: bool = False) -> Snapshot | None:
    """Built-in snapshots hold for exact classes alone, as a subclass may have more state.

    `drawn` says that the observations are pictures of the env, and `reworked` that a wrapper may change its rewards
    or its ends.
    """
    module, name = type(env).__module__, type(env).__name__
    if users := _registered_for(env):
        return users
    if "step" in vars(env):
        return None
    if is_ours(env):
        return _OURS
    if module.startswith(("gymnasium.envs.mujoco.", "ale_py.")):
        return _ALL_IN_THE_ENGINE
    if module.startswith("minigrid.envs.") and "babyai" not in module:
        return _MINIGRID_UNDER_WRAPPERS if reworked else _MINIGRID
    if module.startswith("gymnasium.envs.box2d."):
        return _BOX2D if name in ("LunarLander", "BipedalWalker") and not drawn else None
    return _GYMNASIUM.get(name) if module.startswith("gymnasium.envs.") else None


def secret_of(env: gym.Env) -> str | None:
    """What a plan on an env that we know, or on a subclass, sees and the agent should not."""
    if _registered_for(env):
        return None
    names = {kind.__name__ for kind in type(env).__mro__}
    if "MiniGridEnv" in names:
        return "the whole grid, and not only the agent's view"
    if "TaxiEnv" in names and vars(env).get("fickle_passenger"):
        return "whether the passenger will change their mind"
    if "BlackjackEnv" in names and find_snapshot(env) is None:
        return "the dealer's hidden card"
    return None


def is_ours(env: Any) -> bool:
    """Whether an env steps its simulator and does nothing else."""
    stepper = getattr(env.step, "__module__", "")
    return isinstance(vars(env).get("simulator"), Simulator) and stepper.startswith("olta_gym.envs.")


class _Fields:
    """The state of an env is some of its attributes, which steps replace and never change in place."""

    def __init__(self, *names: str) -> None:
        self.names = names

    def save(self, env: Any) -> tuple[Any, ...]:
        return tuple(map(env.__dict__.get, self.names))

    def restore(self, env: Any, saved: tuple[Any, ...]) -> None:
        values, at = env.__dict__, 0
        for name in self.names:  # twice as quick as `update(zip(...))`
            values[name] = saved[at]
            at += 1  # noqa: SIM113


def _fields(observe: Callable[[Any], Any], *names: str, **more: Any) -> Snapshot:
    fields, volatile = _Fields(*names), frozenset([*names, "lastaction", "last_u", "taxi_orientation"])
    key = tuple if observe is _cell else _numbers_key
    return Snapshot(fields.save, fields.restore, observe, Follow.SHARE, key=key, volatile=volatile, **more)


def _numbers_key(saved: tuple[Any, ...]) -> Hashable:
    return np.asarray(saved[0], float).tobytes() if saved else None


def _cell(env: Any) -> int:
    return int(env.s)


def _raw_state(env: Any) -> np.ndarray:
    return np.array(env.state, np.float32).reshape(len(env.state))


def _save_hands(env: Any) -> tuple[Any, Any]:
    return tuple(sorted(env.player)), env.dealer[0]


def _restore_hands(env: Any, saved: tuple[Any, Any]) -> None:
    from gymnasium.envs.toy_text.blackjack import draw_card

    env.player, env.dealer = list(saved[0]), [saved[1], draw_card(env.np_random)]  # a new hidden card


def _restore_ours(env: Any, state: Any) -> None:
    env.simulator.raw_state, env.idle_steps = state, 0
    env.simulator.rng.restart(env.np_random.bit_generator.random_raw() >> 1)


def _our_info(env: Any) -> Mapping[str, Any]:
    return env.simulator.world.info(env.simulator.raw_state)


def _taxi_info(env: Any) -> Mapping[str, Any]:
    return {"action_mask": env.action_mask(env.s)}


_BESIDE_THE_BODIES = _Fields("game_over", "prev_shaping", "wind_idx", "torque_idx")
_DRAWN_BY_BOX2D = ("particles", "drawlist", "scroll", "lidar_render")


def _save_legs(env: Any) -> tuple[tuple[Any, ...], list[Any]]:
    return _BESIDE_THE_BODIES.save(env), [vars(leg).get("ground_contact") for leg in env.legs]


def _restore_legs(env: Any, saved: tuple[tuple[Any, ...], list[Any]]) -> None:
    _BESIDE_THE_BODIES.restore(env, saved[0])
    for leg, touches in zip(env.legs, saved[1], strict=True):
        vars(leg)["ground_contact"] = touches


def _walls(env: Any) -> Hashable:
    return tuple(at for at, thing in enumerate(env.grid.grid) if thing is not None and thing.type == "wall")


def _grid_key(saved: Any) -> Hashable:
    """Without the count of steps, which only ends the episode and lowers the pay for its goal."""
    values, _, things, places = saved
    looks = [(one["type"], one["color"], one.get("is_open"), one.get("is_locked")) for _, one in things]
    return *values["agent_pos"], values["agent_dir"], values["carrying"] is None, *places, *looks


def _timed_grid_key(saved: Any) -> Hashable:
    return _grid_key(saved), saved[0]["step_count"]


def _save_grid(env: Any) -> Any:
    cells = env.grid.grid
    places = [at for at, thing in enumerate(cells) if thing is not None and thing.type != "wall"]
    things = [cells[at] for at in places] + ([] if env.carrying is None else [env.carrying])
    things += [thing.contains for thing in things if thing.contains is not None]
    return dict(vars(env)), list(cells), [(thing, dict(vars(thing))) for thing in things], places


def _restore_grid(env: Any, saved: Any) -> None:
    vars(env).update(saved[0])
    env.grid.grid[:] = saved[1]
    for thing, values in saved[2]:
        vars(thing).update(values)


_get_obs = operator.methodcaller("_get_obs")
_GYMNASIUM = {
    "FrozenLakeEnv": _fields(_cell, "s"),
    "CliffWalkingEnv": _fields(_cell, "s"),
    "TaxiEnv": _fields(_cell, "s", "fickle_step", info=_taxi_info),
    "BlackjackEnv": Snapshot(
        _save_hands,
        _restore_hands,
        _get_obs,
        Follow.SHARE,
        volatile=frozenset(["player", "dealer", "dealer_top_card_suit", "dealer_top_card_value_str"]),
    ),
    "CartPoleEnv": _fields(_raw_state, "state", "steps_beyond_terminated"),
    "AcrobotEnv": _fields(operator.methodcaller("_get_ob"), "state"),
    "MountainCarEnv": _fields(_raw_state, "state"),
    "Continuous_MountainCarEnv": _fields(_raw_state, "state"),
    "PendulumEnv": _fields(_get_obs, "state"),
}
_OURS = Snapshot(
    operator.attrgetter("simulator.raw_state"),
    _restore_ours,
    operator.attrgetter("simulator.state"),
    Follow.SHARE,
    {"simulator": operator.methodcaller("clone", 0)},
    _our_info,
    volatile=frozenset(["episodes", "steps", "idle_steps", "_trail"]),
)
_ALL_IN_THE_ENGINE = _fields(_get_obs)
_BOX2D = Snapshot(
    _save_legs, _restore_legs, follow=Follow.COPY, volatile=frozenset([*_BESIDE_THE_BODIES.names, *_DRAWN_BY_BOX2D])
)
_MINIGRID = Snapshot(
    _save_grid,
    _restore_grid,
    operator.methodcaller("gen_obs"),
    Follow.COPY,
    key=_grid_key,
    volatile=frozenset(["agent_pos", "agent_dir", "step_count", "carrying", "grid", "obstacles", "room_grid"]),
    layout=_walls,
    steps_left=operator.attrgetter("steps_remaining"),
)
_MINIGRID_UNDER_WRAPPERS = _MINIGRID._replace(key=_timed_grid_key, steps_left=None)
