"""The snapshot of MiniGrid's own envs."""

import operator
from collections.abc import Hashable

import gymnasium as gym

from olta_gym.adapters.engines.base import Native
from olta_gym.adapters.engines.snapshot import Follow, Snapshot


def snapshot_of(env: gym.Env, is_drawn: bool, is_reworked: bool) -> Snapshot | None:
    module = type(env).__module__
    if not module.startswith("minigrid.envs.") or "babyai" in module:
        return None
    return _MINIGRID._replace(key=_timed_grid_key, steps_left=None, pays_for_haste=False) if is_reworked else _MINIGRID


def secret_of(env: gym.Env) -> str:
    return "the whole grid, and not only the agent's view"


def _walls(env: Native) -> Hashable:
    return tuple(at for at, thing in enumerate(env.grid.grid) if thing is not None and thing.type == "wall")


def _grid_key(saved: Native) -> Hashable:
    """Without the count of steps, which only ends the episode and lowers the pay for its goal."""
    values, _, things, places = saved
    looks = [(one["type"], one["color"], one.get("is_open"), one.get("is_locked")) for _, one in things]
    return *values["agent_pos"], values["agent_dir"], values["carrying"] is None, *places, *looks


def _timed_grid_key(saved: Native) -> Hashable:
    return _grid_key(saved), saved[0]["step_count"]


def _save_grid(env: Native) -> Native:
    cells = env.grid.grid
    places = [at for at, thing in enumerate(cells) if thing is not None and thing.type != "wall"]
    things = [cells[at] for at in places] + ([] if env.carrying is None else [env.carrying])
    things += [thing.contains for thing in things if thing.contains is not None]
    return dict(vars(env)), list(cells), [(thing, dict(vars(thing))) for thing in things], places


def _restore_grid(env: Native, saved: Native) -> None:
    env.__dict__.update(saved[0])
    env.grid.grid[:] = saved[1]
    for thing, values in saved[2]:
        vars(thing).update(values)


_MINIGRID = Snapshot(
    _save_grid,
    _restore_grid,
    operator.methodcaller("gen_obs"),
    Follow.COPY,
    key=_grid_key,
    volatile=frozenset(["agent_pos", "agent_dir", "step_count", "carrying", "grid", "obstacles", "room_grid"]),
    layout=_walls,
    steps_left=operator.attrgetter("steps_remaining"),
    pays_for_haste=True,
)
