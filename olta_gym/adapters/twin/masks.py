"""Where somebody else's env gives its action mask."""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.actions import ActionBox, ActionList, enumerate_space
from olta_gym.adapters.engines.base import Rules
from olta_gym.adapters.twin import wrappers
from olta_gym.spaces.finite import nearest_allowed, size_of

KEY = "action_mask"
_MAX_REMEMBERED = 4096


class Masks:
    """Reads `action_masks()`, `obs["action_mask"]` and `info["action_mask"]`, and allows what all of them do.

    A mask that is made below a wrapper that renames the actions does not fit them, and is left out.
    """

    def __init__(self, layers: list[gym.Env], actions: ActionList | ActionBox, rules: Rules | None) -> None:
        self._rules = rules
        top, self._everything = layers[-1], actions.everything
        renaming = max((at for at in range(1, len(layers)) if wrappers.renames_actions(layers[at])), default=0)
        above = layers[renaming:]
        finite = isinstance(actions, ActionList) or size_of(actions.space) < math.inf
        owners = [at for at in range(renaming, len(layers)) if hasattr(layers[at], "action_masks")]
        #: The layer with the method, if any.
        self.owner = owners[-1] if owners and finite else None
        self.reads_info = finite and not (renaming and all(map(wrappers.keeps_info, above)))
        self.reads_obs = finite and _has_mask(top) and not (renaming and _has_mask(layers[renaming - 1]))
        self.has_rule = bool(rules and rules.has_mask)
        #: Whether the actions are too many for a bit each, so that an illegal one gives way to the nearest legal one.
        self.repairs = isinstance(actions, ActionBox) and (finite or bool(rules and rules.has_repair))
        self._may_misfit = bool(renaming)
        self._actions, self._space = actions, top.action_space
        #: The bits of masks with a byte for each flag.
        self.remembered: dict[bytes, int] = {}

    def read(self, layers: list[Any], obs: Any, info: Mapping[str, Any]) -> int:
        """The allowed actions as bits, for the live env's layers or for the twin's."""
        bits = self._rules.mask(layers[0]) if self._rules and self.has_rule else self._everything
        if self.repairs:
            return bits
        if self.reads_info and (mask := info.get(KEY)) is not None:
            bits = self.bits(mask)
        if self.reads_obs:
            bits &= self.bits(obs[KEY])
        if self.owner is not None:
            mask = layers[self.owner].action_masks
            mask = mask() if callable(mask) else mask
            bits &= self._everything if mask is None else self.bits(mask)
        return bits

    def is_in(self, info: Mapping[str, Any]) -> bool:
        """Whether it has a mask for `read`."""
        return self.reads_info and not self.repairs and info.get(KEY) is not None

    def repair(self, layers: list[Any], obs: Any, info: Mapping[str, Any], point: tuple[float, ...]) -> object:
        """The user's action for a point."""
        assert isinstance(self._actions, ActionBox)
        if self._rules:
            return self._rules.repair(layers[0], self._actions.to_user(point))
        method = None if self.owner is None else layers[self.owner].action_masks
        masks = [info.get(KEY) if self.reads_info else None, obs[KEY] if self.reads_obs else None]
        masks = [mask for mask in (*masks, method() if callable(method) else method) if mask is not None]
        return self._actions.to_user(nearest_allowed(self._actions.space, masks, point) if masks else point)

    def bits(self, mask: Any) -> int:
        """Return the actions that one mask allows."""
        if type(mask) is not np.ndarray or mask.itemsize > 1:
            return self._translate(mask)
        key = mask.tobytes()
        if (bits := self.remembered.get(key)) is None:
            bits = self._translate(mask)
            if len(self.remembered) < _MAX_REMEMBERED:
                self.remembered[key] = bits
        return bits

    def _translate(self, mask: Any) -> int:
        """A mask covers the env's whole action space, of which the user may have listed a part."""
        listed = self._actions
        assert isinstance(listed, ActionList)
        try:
            if listed.space is not None or (whole := _whole_space(self._space)) is None:
                return listed.bits(mask, by_parts=True)
            bits = whole.bits(mask, by_parts=True)
        except ValueError:
            if self._may_misfit:
                return self._everything
            raise
        return listed.bits([bits >> whole.from_user(item) & 1 for item in listed.items])


def _whole_space(space: gym.Space) -> ActionList | None:
    try:
        return enumerate_space(space)
    except (TypeError, ValueError):
        return None


def _has_mask(layer: gym.Env) -> bool:
    space = layer.observation_space
    return isinstance(space, gym.spaces.Dict) and KEY in space.spaces
