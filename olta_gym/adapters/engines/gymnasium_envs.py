"""The snapshots of Gymnasium's own envs, and of Atari's."""

import operator
from collections.abc import Callable, Hashable, Mapping

import gymnasium as gym
import numpy as np

from olta_gym.adapters.engines.base import Native
from olta_gym.adapters.engines.snapshot import Follow, Snapshot


def snapshot_of(env: gym.Env, is_drawn: bool, is_reworked: bool) -> Snapshot | None:
    module, name = type(env).__module__, type(env).__name__
    if module.startswith(("gymnasium.envs.mujoco.", "ale_py.")):
        return _ALL_IN_THE_ENGINE
    if module.startswith("gymnasium.envs.box2d."):
        return _BOX2D if name in ("LunarLander", "BipedalWalker") and not is_drawn else None
    return _GYMNASIUM.get(name) if module.startswith("gymnasium.envs.") else None


def secret_of(env: gym.Env) -> str | None:
    names = {kind.__name__ for kind in type(env).__mro__}
    if "TaxiEnv" in names and vars(env).get("fickle_passenger"):
        return "whether the passenger will change their mind"
    if "BlackjackEnv" in names and (snapshot_of(env, False, False) is None or "step" in vars(env)):
        return "the dealer's hidden card"
    return None


class _Fields:
    """The state of an env is some of its attributes, which steps replace and never change in place."""

    def __init__(self, *names: str) -> None:
        self.names = names

    def save(self, env: Native) -> tuple[Native, ...]:
        return tuple(map(env.__dict__.get, self.names))

    def restore(self, env: Native, saved: tuple[Native, ...]) -> None:
        values, at = env.__dict__, 0
        for name in self.names:  # twice as quick as `update(zip(...))`
            values[name] = saved[at]
            at += 1  # noqa: SIM113


def _fields(observe: Callable[[Native], Native], *names: str, **more: Native) -> Snapshot:
    fields, volatile = _Fields(*names), frozenset([*names, "lastaction", "last_u", "taxi_orientation"])
    key = tuple if observe is _cell else _numbers_key
    return Snapshot(fields.save, fields.restore, observe, Follow.SHARE, key=key, volatile=volatile, **more)


def _numbers_key(saved: tuple[Native, ...]) -> Hashable:
    return np.asarray(saved[0], float).tobytes() if saved else None


def _cell(env: Native) -> int:
    return int(env.s)


def _raw_state(env: Native) -> np.ndarray:
    return np.array(env.state, np.float32).reshape(len(env.state))


def _save_hands(env: Native) -> tuple[Native, Native]:
    return tuple(sorted(env.player)), env.dealer[0]


def _restore_hands(env: Native, saved: tuple[Native, Native]) -> None:
    from gymnasium.envs.toy_text.blackjack import draw_card

    env.player, env.dealer = list(saved[0]), [saved[1], draw_card(env.np_random)]  # a new hidden card


def _taxi_info(env: Native) -> Mapping[str, Native]:
    return {"action_mask": env.action_mask(env.s)}


_BESIDE_THE_BODIES = _Fields("game_over", "prev_shaping", "wind_idx", "torque_idx")
_DRAWN_BY_BOX2D = ("particles", "drawlist", "scroll", "lidar_render")


def _save_legs(env: Native) -> tuple[tuple[Native, ...], list[Native]]:
    return _BESIDE_THE_BODIES.save(env), [vars(leg).get("ground_contact") for leg in env.legs]


def _restore_legs(env: Native, saved: tuple[tuple[Native, ...], list[Native]]) -> None:
    _BESIDE_THE_BODIES.restore(env, saved[0])
    for leg, touches in zip(env.legs, saved[1], strict=True):
        vars(leg)["ground_contact"] = touches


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
_ALL_IN_THE_ENGINE = _fields(_get_obs)
_BOX2D = Snapshot(
    _save_legs, _restore_legs, follow=Follow.COPY, volatile=frozenset([*_BESIDE_THE_BODIES.names, *_DRAWN_BY_BOX2D])
)
