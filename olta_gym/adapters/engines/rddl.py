"""pyRDDLGym's envs: their snapshot, and which of their actions are legal."""

import copy
import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from olta_gym.actions import MAX_ACTIONS, ActionBox, ActionList, make_actions
from olta_gym.adapters.engines.base import Native, Rules
from olta_gym.adapters.engines.snapshot import Follow, Snapshot
from olta_gym.spaces.finite import size_of

_MAX_REMEMBERED = 2**16  # masks


def snapshot_of(env: Native, is_drawn: bool, is_reworked: bool) -> Snapshot | None:
    is_plain = (type(env).__name__, type(env.sampler).__name__) == ("RDDLEnv", "RDDLSimulator")
    return _SNAPSHOT if is_plain and not is_drawn else None


def secret_of(env: Native) -> str | None:
    return "the state, and not only what is observed of it" if env.sampler.is_pomdp else None


def _save(env: Native) -> tuple[Native, ...]:
    """A step replaces the values of fluents, and never writes into one."""
    sampler = env.sampler
    return [sampler.subs[name] for name in env.model.state_fluents], sampler.state, env.timestep, env.done


def _restore(env: Native, saved: tuple[Native, ...]) -> None:
    fluents, env.sampler.state, env.timestep, env.done = saved
    env.sampler.subs.update(zip(env.model.state_fluents, fluents, strict=True))
    env.sampler.rng = env._np_random


def _own_sampler(live: Native) -> Native:
    sampler = copy.copy(live)
    sampler.subs, sampler.logger = dict(live.subs), None
    return sampler


def _as_bytes(fluents: Sequence[Native]) -> Hashable:
    return b"".join([np.asarray(values).tobytes() for values in fluents])


_SNAPSHOT = Snapshot(
    _save,
    _restore,
    follow=Follow.SHARE,
    own={"sampler": _own_sampler, "simlogger": lambda logger: None},
    key=lambda saved: _as_bytes(saved[0]),
    volatile=frozenset(["state", "timestep", "done", "trial", "to_render", "image_size"]),
    layout=lambda env: _as_bytes([env.sampler.subs[name] for name in env.model.non_fluents]),
    steps_left=lambda env: env.horizon - env.timestep,
    generator=lambda env: env.sampler.rng,
)


def discount_of(env: Native) -> float | None:
    """An instance with no discount leaves the planners their own, which only breaks ties."""
    return float(env.discount) if env.discount < 1 else None


def rules_of(env: gym.Env) -> Rules:
    return _Rules(env)


class _Rules(Rules):
    """`max_allowed_actions`, and the preconditions. Those that read no state are applied once, to the list."""

    def __init__(self, env: Native) -> None:
        model, self._space = env.model, env.action_space
        self._idle = {name: _member(part, env._noop_actions[name]) for name, part in self._space.items()}
        self._most = env.max_allowed_actions
        self._counted = {
            name for name, kind in env._action_ranges.items() if kind == "bool" or env.enforce_count_non_bool
        }
        self._read = sorted(set(_fluents_in(model.preconditions)) & model.state_fluents.keys())
        # The space gives these the shape (1,), which the env's own step refuses.
        self._scalars = {name for name, idle in self._idle.items() if np.ndim(idle) > np.ndim(env._noop_actions[name])}
        self._masks: dict[Hashable, int] = {}
        listed = list(itertools.islice(self._members(), MAX_ACTIONS + 1)) if size_of(self._space) < math.inf else []
        if 0 < len(listed) <= MAX_ACTIONS:
            self.actions = ActionList(
                listed if self._read else [one for one in listed if _holds(env, one)], None, self._idle
            )
        else:
            self.actions = make_actions(self._space)
        self.has_mask = bool(self._read) and isinstance(self.actions, ActionList)
        self.has_repair = isinstance(self.actions, ActionBox)

    def _places(self) -> list[tuple[str, tuple[int, ...], range]]:
        """Each ground fluent, with its values."""
        found: list[tuple[str, tuple[int, ...], range]] = []
        for name, part in self._space.items():
            if isinstance(part, spaces.Discrete):
                found.append((name, (), range(part.start, part.start + part.n)))
            else:
                found += [(name, at, range(part.low[at], int(part.high[at]) + 1)) for at in np.ndindex(part.shape)]
        return found

    def _members(self) -> Iterator[dict[str, Native]]:
        """Doing nothing comes first."""
        places = self._places()
        most = min(self._most + sum(name not in self._counted for name, *_ in places), len(places))
        for chosen in (some for count in range(most + 1) for some in itertools.combinations(places, count)):
            if sum(name in self._counted for name, *_ in chosen) > self._most:
                continue
            others = [
                [value for value in values[: MAX_ACTIONS + 2] if value != np.asarray(self._idle[name])[at]]
                for name, at, values in chosen
            ]
            for values in itertools.product(*others):
                action = copy.deepcopy(self._idle)
                for (name, at, _), value in zip(chosen, values, strict=True):
                    _put(action, name, at, value)
                yield action

    def mask(self, env: Native) -> int:
        key = _as_bytes([env.sampler.subs[name] for name in self._read])
        if key not in self._masks:
            assert isinstance(self.actions, ActionList)
            if len(self._masks) > _MAX_REMEMBERED:
                self._masks.clear()
            self._masks[key] = self.actions.bits([_holds(env, action) for action in self.actions.items])
        return self._masks[key]

    def repair(self, env: Native, action: Mapping[str, Native]) -> Mapping[str, Native]:
        """Of too many fluents, those furthest from their defaults stay. If a precondition fails, none does."""
        action = dict(action)
        if self._most < sum(np.size(action[name]) for name in self._counted):
            gaps = {name: abs(np.asarray(action[name], float) - self._idle[name]) for name in sorted(self._counted)}
            places = [(gap[at], name, at) for name, gap in gaps.items() for at in np.ndindex(gap.shape) if gap[at]]
            for _, name, at in sorted(places, reverse=True)[self._most :]:
                _put(action, name, at, np.asarray(self._idle[name])[at].item())
        action = self._with_scalars(action)
        return action if _holds(env, action) else self._with_scalars(copy.deepcopy(self._idle))

    def _with_scalars(self, action: Mapping[str, Native]) -> dict[str, Native]:
        return {name: value.reshape(())[()] if name in self._scalars else value for name, value in action.items()}


def _fluents_in(expression: Native) -> Iterator[str]:
    """Yield the names of all its fluents. pyRDDLGym's `scope` misses one that is another's argument."""
    if isinstance(expression, tuple | list):
        for part in expression:
            yield from _fluents_in(part)
    elif hasattr(expression, "etype"):
        if expression.is_pvariable_expression():
            yield expression.args[0]
        yield from _fluents_in(expression.args)


def _member(space: gym.Space, value: Native) -> Native:
    return (
        int(value) if isinstance(space, spaces.Discrete) else np.asarray(value, space.dtype).reshape(space.shape or ())
    )


def _put(action: dict[str, Native], name: str, at: tuple[int, ...], value: float) -> None:
    if isinstance(action[name], np.ndarray):
        action[name][at] = value
    else:
        action[name] = value


def _holds(env: Native, action: Mapping[str, Native]) -> bool:
    """Whether the preconditions do. The env's own check would write the action into its state."""
    sampler, conditions = env.sampler, env.model.preconditions
    fluents = sampler.subs | sampler.prepare_actions_for_sim(action) if conditions else {}
    return all(sampler._sample(condition, fluents) for condition in conditions)
