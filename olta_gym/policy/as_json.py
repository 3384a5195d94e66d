"""A policy's actions as JSON, so that they come back in their own types."""

from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from olta_gym.actions import MAX_ACTIONS, ActionBox, ActionList, make_actions
from olta_gym.messages import checks
from olta_gym.spaces.mixed import limits_of

Json: TypeAlias = Any


def of_actions(actions: ActionList | ActionBox) -> Json:
    if isinstance(actions, ActionList) and (
        actions.space is None or isinstance(actions.space, spaces.Text | spaces.OneOf)
    ):
        return {"list": [_of_value(item) for item in actions.items]}
    assert actions.space is not None
    return {"space": _of_space(actions.space)}


def to_actions(stored: Json) -> ActionList | ActionBox:
    if "space" in stored:
        return make_actions(_to_space(stored["space"]))
    checks.whole("the number of actions", len(stored["list"]), 1, MAX_ACTIONS)
    return ActionList(map(_to_value, stored["list"]))


def _of_space(space: spaces.Space) -> Json:
    if isinstance(space, spaces.Dict):
        return {"Dict": [[_of_value(name), _of_space(part)] for name, part in space.spaces.items()]}
    if isinstance(space, spaces.Tuple):
        return {"Tuple": list(map(_of_space, space.spaces))}
    kind = next(
        kind
        for kind in ("Discrete", "MultiBinary", "MultiDiscrete", "Box", "")
        if isinstance(space, getattr(spaces, kind, object))
    )
    return {kind: [_of_value(np.asarray(limit, space.dtype)) for limit in limits_of(space)]}


def _to_space(stored: Json) -> spaces.Space:
    ((kind, contents),) = stored.items()
    if kind == "Dict":
        return spaces.Dict([(_to_value(name), _to_space(part)) for name, part in contents])
    if kind == "Tuple":
        return spaces.Tuple(map(_to_space, contents))
    low, high = map(_to_value, contents)
    if kind == "Discrete":
        return spaces.Discrete(high.item() - low.item() + 1, start=low.item())
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(high - low + 1, low.dtype, start=low)
    return spaces.MultiBinary(low.shape) if kind == "MultiBinary" else spaces.Box(low, high, dtype=low.dtype)


def _of_value(value: object) -> Json:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return {"array" if isinstance(value, np.ndarray) else "number": [value.dtype.name, value.tolist()]}
    if type(value) is dict:
        return {"dict": [[_of_value(key), _of_value(item)] for key, item in value.items()]}
    if type(value) is tuple or type(value) is list:
        return {type(value).__name__: list(map(_of_value, value))}
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(
        f"cannot save a policy with the action {checks.brief(value)}; use numbers, text, arrays, tuples or dicts"
    )


def _to_value(stored: Json) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((kind, contents),) = stored.items()
    if kind in ("array", "number"):
        if np.dtype(contents[0]).kind not in "biuf":
            raise ValueError(f"an action has the type {checks.brief(contents[0])}")
        array = np.array(contents[1], contents[0])
        return array if kind == "array" else array[()]
    if kind == "dict":
        return {_to_value(key): _to_value(item) for key, item in contents}
    return {"tuple": tuple, "list": list}[kind](map(_to_value, contents))
