"""One agent for each sub-env of a vector env."""

import dataclasses
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym import checks
from olta_gym.adapters.vectors import SubEnvs
from olta_gym.agents.view import Stats
from olta_gym.rng import derive_seed

_WORTH_A_THREAD = 20e-6  # seconds for each decision


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_vector_env(env: Any) -> bool:
    """Gymnasium's or stable-baselines3's."""
    return isinstance(env, gym.vector.VectorEnv) or (hasattr(env, "num_envs") and hasattr(env, "step_wait"))


def unbatch(batch: Any, space: gym.Space | None, count: int) -> list[Any] | None:
    """The observations in a batch of `count`, or None if this is no such batch."""
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        keys = list(space.keys()) if isinstance(space, gym.spaces.Dict) else range(len(space))
        if not isinstance(batch, Mapping | tuple) or len(batch) != len(keys):
            return None
        parts = [unbatch(batch[key], space[key], count) for key in keys]  # type: ignore[index]
        if any(part is None for part in parts):
            return None
        rows = zip(*parts, strict=True)
        return [dict(zip(keys, row, strict=True)) for row in rows] if isinstance(batch, Mapping) else list(rows)
    if space is None or isinstance(batch, str | Mapping):
        return None
    if space.shape is None:
        return list(batch) if len(batch) == count else None
    checks.refuse_reset_pair(batch)
    return list(batch) if np.shape(batch) == (count, *space.shape) else None


class Batch:
    """What an agent's class returns for a vector env. `agents` holds an agent for each sub-env.

    Compiled searches run on `threads` threads, by default one for each core. That changes no decision.
    """

    def __init__(self, cls: type, env: Any, args: tuple[Any, ...], settings: dict[str, Any]) -> None:
        threads = settings.pop("threads", None)
        self._threads = usable_cores() if threads is None else checks.whole("threads", threads, 1, 1024)
        self._subs = SubEnvs(env)
        seed = settings.pop("seed", None)
        self.agents = [cls(sub, *args, **settings) for sub in self._subs.envs]
        if self._subs.changed and self.agents[0]._hooked:
            raise ValueError(
                "your functions cannot see observations as a vector wrapper changes them; wrap each sub-env"
            )
        self.reset(seed)
        self._pool: ThreadPoolExecutor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pool": None}

    def reset(self, seed: int | None = None) -> None:
        """Drop every tree."""
        for index, agent in enumerate(self.agents):
            agent.reset(None if seed is None else derive_seed(checks.whole("seed", seed), index))

    def act(self, obs: Any, info: Any = None, *, last_action: Any = None) -> np.ndarray:
        """A batch of actions for a batch of observations. A sub-env that is about to reset costs no search."""
        count = len(self.agents)
        observations = unbatch(obs, self._subs.observation_space, count)
        if observations is None:
            raise ValueError(
                f"obs must be a batch of {count} from {self._subs.observation_space}, got {checks.brief(obs)}"
            )
        if last_action is not None and np.shape(last_action)[:1] != (count,):
            raise ValueError(f"last_action must be a batch of {count} actions, got {checks.brief(last_action)}")
        observations, ended, restarted = self._subs.refresh(observations)
        actions: list[Any] = [None] * count
        work = iter(range(count))

        def decide() -> None:
            for index in work:
                agent = self.agents[index]
                own_info = _info_of(info, index)
                if ended[index] or (isinstance(info, Mapping) and info.get("_final_obs", ended)[index]):
                    agent.reset()
                if ended[index] and not restarted:
                    space = agent._link.world.actions
                    actions[index] = space.to_user(0 if space.count else space.low)
                else:
                    played = None if last_action is None else last_action[index]
                    actions[index] = agent.act(observations[index], own_info, last_action=played)

        first = self.agents[0]
        helpers = min(self._threads, count) - 1
        if not first._search.compiled or first._seconds <= _WORTH_A_THREAD * first._decisions:
            helpers = 0
        if helpers and self._pool is None:
            self._pool = ThreadPoolExecutor(helpers)
        jobs = [self._pool.submit(decide) for _ in range(helpers)] if self._pool else []
        try:
            decide()
        finally:
            for job in jobs:
                job.result()
        return np.array(actions)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, Any]:
        """`act` as stable-baselines3 calls it: `(actions, state)`."""
        for index in np.flatnonzero(episode_start):
            self.agents[index].reset()
        return self.act(observation), state

    @property
    def stats(self) -> Stats:
        """The sums over the sub-envs."""
        return Stats(*map(sum, zip(*(dataclasses.astuple(agent.stats) for agent in self.agents), strict=True)))

    @property
    def last_decision(self) -> list[Any]:
        return [agent.last_decision for agent in self.agents]

    @property
    def tree(self) -> list[Any]:
        return [agent.tree for agent in self.agents]


def _info_of(info: Any, index: int) -> Any:
    if isinstance(info, list | tuple):
        return info[index]
    if not isinstance(info, Mapping):
        return info
    has_mask = "action_mask" in info and ("_action_mask" not in info or info["_action_mask"][index])
    return {"action_mask": info["action_mask"][index]} if has_mask else None
