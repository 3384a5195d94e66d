"""One agent for each sub-env of a vector env."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np

from olta_gym.adapters.vector.sub_envs import SubEnvs, unbatch
from olta_gym.agents.view import Stats
from olta_gym.compiled.rng import derive_seed
from olta_gym.messages import checks
from olta_gym.planners.settings import Settings
from olta_gym.system.processes import usable_cores

_WORTH_A_THREAD = 20e-6  # seconds for each decision


class Member(NamedTuple):
    """The agent of one sub-env."""

    agent: Any
    idle_action: Any  # for a step that ignores its action
    is_compiled: bool
    has_hooks: bool


class Batch:
    """What an agent's class returns for a vector env. `agents` holds an agent for each sub-env.

    Compiled searches run on `threads` threads, by default one for each core. That changes no decision.
    """

    def __init__(self, env: Any, make: Callable[[gym.Env], Member], threads: int | None, seed: int | None) -> None:
        self._threads = usable_cores() if threads is None else checks.whole("threads", threads, 1, 1024)
        self._subs = SubEnvs(env)
        members = [make(sub_env) for sub_env in self._subs.envs]
        self.agents = [member.agent for member in members]
        self._idle_action, self._is_compiled = members[0].idle_action, members[0].is_compiled
        if self._subs.changer and members[0].has_hooks:
            raise ValueError(
                f"your functions cannot see observations as {self._subs.changer} changes them; take it off, and wrap "
                "each sub-env"
            )
        self._action_space = self._subs.envs[0].action_space
        self._advised: list[Any] | None = None
        self._was_idle = [True] * len(members)
        self._pool: ThreadPoolExecutor | None = None
        self.reset(seed)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pool": None}

    def close(self) -> None:
        """End the worker processes, which all its agents share."""
        self.agents[0].close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def reset(self, seed: int | None = None) -> None:
        """Drop every plan."""
        for index, agent in enumerate(self.agents):
            agent.reset(None if seed is None else derive_seed(checks.whole("seed", seed), index))

    def act(self, obs: Any, info: Any = None, *, last_action: Any = None) -> Any:
        """A batch of actions for a batch of observations. A sub-env that is about to reset costs no search."""
        count = len(self.agents)
        told = None if last_action is None else unbatch(last_action, self._action_space, count)
        if told is None and last_action is not None:
            if not isinstance(last_action, list | tuple | np.ndarray) or len(last_action) != count:
                raise ValueError(f"last_action must be a batch of {count} actions, got {checks.brief(last_action)}")
            told = list(last_action)
        views = self._subs.look(obs, info, told if told and self._advised else self._advised)
        self._advised = None
        actions: list[Any] = [None] * count
        work = iter(range(count))

        def decide() -> None:
            for index in work:
                agent, view = self.agents[index], views[index]
                if view.is_new:
                    agent.reset()
                if view.is_idle:
                    actions[index] = self._idle_action
                else:
                    played = None if told is None or view.is_new or self._was_idle[index] else told[index]
                    actions[index] = agent.act(view.obs, view.info, last_action=played)

        first = self.agents[0].stats
        helpers = min(self._threads, count) - 1
        if not self._is_compiled or first.seconds <= _WORTH_A_THREAD * first.decisions:
            helpers = 0
        if helpers and self._pool is None:
            self._pool = ThreadPoolExecutor(helpers)
        jobs = [self._pool.submit(decide) for _ in range(helpers)] if self._pool else []
        try:
            decide()
        finally:
            for job in jobs:
                job.result()
        self._advised, self._was_idle = actions, [view.is_idle for view in views]
        if self._action_space.shape is not None:
            return np.array(actions)
        utils: Any = gym.vector.utils
        return utils.concatenate(self._action_space, actions, utils.create_empty_array(self._action_space, count))

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, Any]:
        """`act` as stable-baselines3 calls it: `(actions, state)`."""
        for index in np.flatnonzero(episode_start):
            self.agents[index].reset()
        return self.act(observation), state

    @property
    def settings(self) -> Settings:
        """Those of the first sub-env's agent."""
        return self.agents[0].settings

    def __repr__(self) -> str:
        return f"<{len(self.agents)} × {self.agents[0]!r}>"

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
