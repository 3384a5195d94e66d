"""The sub-envs of a vector env, each as something that one agent can plan on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from olta_gym.adapters.twin import wrappers
from olta_gym.adapters.twin.snapshots import find_snapshot, is_ours
from olta_gym.adapters.vector.local_copies import make_local_copies
from olta_gym.messages import checks

_SB3_PASSIVE = {"VecMonitor", "VecVideoRecorder", "VecCheckNan"}
_SB3_OBSERVING = {"VecNormalize", "VecFrameStack", "VecTransposeImage", "VecExtractDictObs"}


class SubEnvView(NamedTuple):
    """What a single env's loop would have at hand."""

    obs: Any
    info: Any
    is_new: bool  # whether its last episode has ended since the last decision
    is_idle: bool  # whether its next step ignores the action


def is_vector_env(env: object) -> bool:
    """Gymnasium's or stable-baselines3's."""
    return isinstance(env, gym.vector.VectorEnv) or (hasattr(env, "num_envs") and hasattr(env, "step_wait"))


def unbatch(batch: Any, space: gym.Space | None, count: int) -> list[Any] | None:
    """The members of a space in a batch of `count`, or None if this is no such batch."""
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        keys: Any = list(space.keys()) if isinstance(space, gym.spaces.Dict) else range(len(space))
        if not isinstance(batch, Mapping | tuple) or len(batch) != len(keys):
            return None
        parts = [unbatch(batch[key], space[key], count) for key in keys]
        if any(part is None for part in parts):
            return None
        rows = zip(*parts, strict=True)
        return [dict(zip(keys, row, strict=True)) for row in rows] if isinstance(batch, Mapping) else list(rows)
    if space is None or isinstance(batch, str | Mapping):
        return None
    if space.shape is None:
        return list(batch) if len(batch) == count and batch not in space else None
    checks.refuse_reset_pair(batch)
    if np.shape(batch) != (count, *space.shape):
        return None
    return np.asarray(batch).tolist() if isinstance(space, gym.spaces.Discrete) else list(batch)


class SubEnvs:
    """`envs` are the real sub-envs where they live in this process, else stand-ins that `look` keeps in step."""

    def __init__(self, vector: Any) -> None:
        self._is_sb3 = not isinstance(vector, gym.vector.VectorEnv)
        self.observation_space = vector.observation_space if self._is_sb3 else vector.single_observation_space
        self._inner, changers = _unwrap_sb3(vector) if self._is_sb3 else _unwrap(vector)
        #: The name of a wrapper that changes the batches of observations, if any.
        self.changer = type(changers[0]).__name__ if changers else None
        self._copies = None if isinstance(vars(self._inner).get("envs"), list) else make_local_copies(self._inner)
        self.envs: list[Any] = self._copies.envs if self._copies else self._inner.envs
        self._reset_infos = list(vars(self._inner).get("reset_infos", ()))
        bare = self.envs[0].unwrapped
        self._snapshot = find_snapshot(bare)
        self._keeps_batch = self._is_sb3 or isinstance(
            self._inner, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv
        )
        if self.changer and not self._keeps_batch and is_ours(bare) and bare.simulator.world.sensor:
            raise ValueError(f"cannot reach the observations under {self.changer}; {_WRAP_EACH}")

    def look(self, obs: Any, info: Any, played: list[Any] | None) -> list[SubEnvView]:
        """`played` are the actions of the step that gave `obs`, if there was one."""
        count, inner = len(self.envs), self._inner
        observations = unbatch(obs, self.observation_space, count)
        if observations is None:
            raise ValueError(f"obs must be a batch of {count} from {self.observation_space}, got {checks.brief(obs)}")
        if self.changer and self._keeps_batch:
            observations = self._unchanged()
        if self._is_sb3:
            return [self._sb3_view(index, observations[index]) for index in range(count)]
        ended = self._copies.pull(played, observations) if self._copies else inner._autoreset_envs.tolist()
        if self.changer and not self._keeps_batch:
            assert self._snapshot and self._snapshot.observe
            observations = [self._snapshot.observe(env.unwrapped) for env in self.envs]
        # Gymnasium before 1.4 keeps the metadata in the env's class, where another vector env overwrites it.
        mode = vars(inner).get("autoreset_mode") or inner.metadata.get("autoreset_mode")
        waits = mode != AutoresetMode.SAME_STEP
        return [
            SubEnvView(observations[index], _info_of(info, index), ended[index], ended[index] and waits)
            for index in range(count)
        ]

    def _unchanged(self) -> list[Any]:
        """The observations as the sub-envs gave them."""
        inner = self._inner
        if self._is_sb3:
            batch, space = inner._obs_from_buf(), inner.observation_space
        else:
            batch = inner.observations if isinstance(inner, gym.vector.AsyncVectorEnv) else inner._observations
            space = inner.single_observation_space
        return unbatch(batch, space, len(self.envs)) or []

    def _sb3_view(self, index: int, obs: Any) -> SubEnvView:
        """The info that its `step` returns is the ended episode's, and its `reset` and `predict` pass none."""
        before, now = self._reset_infos[index], self._inner.reset_infos[index]
        self._reset_infos[index] = now
        is_new = now is not before
        stepped = self._inner.buf_infos[index]
        at_start = is_new or not stepped or self._inner.buf_dones[index]
        return SubEnvView(obs, now if at_start else stepped, is_new, False)


_WRAP_EACH = 'wrap each sub-env instead, as in gym.make_vec(..., vectorization_mode="sync", wrappers=[...])'


def _unwrap(vector: Any) -> tuple[Any, list[Any]]:
    inner, *outer = wrappers.layers_of(vector)
    active = [layer for layer in outer if not wrappers.is_passive(layer)]
    for layer in active:
        if not wrappers.changes_only_observations(layer):
            raise ValueError(f"cannot simulate the vector wrapper {type(layer).__name__}; {_WRAP_EACH}")
    return inner, active


def _unwrap_sb3(vector: Any) -> tuple[Any, list[Any]]:
    """`VecNormalize` scales the rewards too, and plans do well to go by the true ones."""
    active = []
    while "venv" in vars(vector):
        name = type(vector).__name__
        if name in _SB3_OBSERVING:
            active.append(vector)
        elif name not in _SB3_PASSIVE:
            raise ValueError(
                f"cannot simulate the vector wrapper {name}; take it off, and give each sub-env a gymnasium.Wrapper "
                "that does the same"
            )
        vector = vector.venv
    return vector, active


def _info_of(info: Any, index: int) -> Any:
    if isinstance(info, list | tuple):
        return info[index]
    if not isinstance(info, Mapping):
        return info
    has_mask = "action_mask" in info and ("_action_mask" not in info or info["_action_mask"][index])
    return {"action_mask": _row(info["action_mask"], index)} if has_mask else None


def _row(masks: Any, index: int) -> Any:
    """Gymnasium batches a dict by its keys, and marks under `_key` the sub-envs that gave each."""
    if isinstance(masks, Mapping):
        return {key: _row(part, index) for key, part in masks.items() if f"_{key}" in masks}
    return masks[index]
