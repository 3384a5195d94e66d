"""Many copies of an environment, stepped in one compiled call."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from olta_gym.compiled.jit import inline, load, make_rows, store
from olta_gym.compiled.kernel import Kernel
from olta_gym.compiled.rng import make_random
from olta_gym.envs.base import WorldEnv, start_state
from olta_gym.envs.ptsp_competition import PTSPCompetition
from olta_gym.envs.ptsp_continuous import PTSPContinuous
from olta_gym.envs.ptsp_discrete import PTSPDiscrete
from olta_gym.envs.track import TrackContinuous, TrackDiscrete
from olta_gym.messages import checks
from olta_gym.registration import UsualLimit

MAX_ENVS = 2**22


@inline
def _step_all(dynamics: Any, states: Any, rng: Any, like: Any, like_action: Any, actions: Any, out: Any) -> None:
    waiting, rewards, terminated, crashed = out
    for env in range(len(states)):
        if not waiting[env]:
            applied = dynamics.slip(load(actions, env, like_action), rng)
            store(actions, env, applied)
            state, rewards[env], terminated[env], crashed[env] = dynamics.move(load(states, env, like), applied, rng)
            store(states, env, state)


@inline
def _observe_all(dynamics: Any, states: Any, like: Any, observations: np.ndarray) -> None:
    for env in range(len(states)):
        dynamics.observation(load(states, env, like), observations[env])


class WorldVectorEnv(gym.vector.VectorEnv):
    """Takes the keywords of its env, and `autoreset_mode`. All sub-envs draw from one stream of noise."""

    _single: Any

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **settings: Any,
    ) -> None:
        self.num_envs = checks.whole("num_envs", num_envs, 1, MAX_ENVS)
        self._env: WorldEnv = self._single(**settings)
        self.world = world = self._env.world
        if self._env.render_mode == "human":
            raise ValueError('a vector env has no window; use render_mode="rgb_array"')
        self.render_mode = self._env.render_mode
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self._env.metadata, "render_modes": ["rgb_array"], "autoreset_mode": self.autoreset_mode}
        self.single_observation_space, self.single_action_space = world.spaces()
        self.observation_space = gym.vector.utils.batch_space(self.single_observation_space, self.num_envs)
        self.action_space = gym.vector.utils.batch_space(self.single_action_space, self.num_envs)
        if isinstance(max_episode_steps, UsualLimit):
            max_episode_steps = world.step_limit
        self._limit = (
            np.inf if max_episode_steps in (None, -1) else checks.whole("max_episode_steps", max_episode_steps, 1)
        )
        self._states = make_rows(self.num_envs, world.start, compiled=True)
        self._states[:] = world.start
        self._episodes, self._steps = np.zeros(self.num_envs, np.int64), np.zeros(self.num_envs, np.int64)
        self._idle_steps, self.ended = np.zeros(self.num_envs, np.int64), np.zeros(self.num_envs, bool)
        self._rng = make_random()
        like_action = 0 if world.actions.count else (0.0,)
        self._step_all = Kernel(_step_all, world.dynamics, self._states, self._rng, world.start, like_action)
        self._observe_all = Kernel(_observe_all, world.dynamics, self._states, world.start)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """`options` may hold a `state` to start from, and a `reset_mask` of the sub-envs to reset."""
        options = dict(options or {})
        chosen = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, got {checks.brief(chosen)}")
        start = start_state(self.world, options)
        if seed is not None:
            self.np_random = np.random.default_rng([checks.whole("seed", one) for one in np.ravel(seed).tolist()])
        self._rng.restart(self.np_random.bit_generator.random_raw() >> 1)
        self._restart(chosen, start)
        return self._observe(), self._info(chosen)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        applied, waiting = self._check(actions), self.ended
        if self.autoreset_mode == AutoresetMode.DISABLED and waiting.any():
            raise ValueError('some sub-envs have ended; call reset(options={"reset_mask": ...}) first')
        rewards, terminated, crashed = (np.zeros(self.num_envs, kind) for kind in (float, bool, bool))
        self._step_all.call(applied, (waiting, rewards, terminated, crashed))
        self._steps += 1
        if self.world.patience < np.inf:
            self._idle_steps = np.where(rewards > 0, 0, self._idle_steps + 1)
        stepped = ~waiting
        self._restart(waiting, self.world.start)
        truncated = (self._steps >= self._limit) | (self._idle_steps >= self.world.patience)
        ended = terminated | truncated
        self.ended = ended.copy()
        misstepped = (applied != np.asarray(actions)).reshape(self.num_envs)
        moves = {"applied_action": applied, "misstepped": misstepped, "crashed": crashed}
        final: dict[str, Any] = {}
        if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            last, observations = np.full(self.num_envs, None, object), self._observe()
            for env in np.flatnonzero(ended):
                last[env] = observations[env]
            final = _marked({"final_obs": last, "final_info": self._info(ended) | _marked(moves, ended)}, ended)
            stepped = ~ended
            self._restart(ended, self.world.start)
        info = self._info(np.ones(self.num_envs, bool)) | _marked(moves, stepped) | final
        return self._observe(), rewards, terminated, truncated, info

    def render(self) -> Any:
        """A frame for each sub-env, without trails."""
        frames = []
        for env in range(self.num_envs):
            self._env.simulator.raw_state = load(self._states, env, None)
            frames.append(self._env.render())
        return tuple(frames)

    def _check(self, actions: Any) -> np.ndarray:
        if not self._episodes.any():
            raise gym.error.ResetNeeded("call reset before step")
        actions, allowed = np.asarray(actions), self.world.actions
        low, high = (0, allowed.count - 1) if allowed.count else (allowed.low[0] * 1.000001, allowed.high[0] * 1.000001)
        fits = actions.shape == self.action_space.shape and actions.dtype.kind in ("iu" if allowed.count else "iuf")
        if not (fits and low <= actions.min() and actions.max() <= high):
            raise ValueError(
                f"actions must be {self.num_envs} of {self.single_action_space}, got {checks.brief(actions)}"
            )
        return actions.astype(np.int64 if allowed.count else float, order="C")

    def _restart(self, chosen: np.ndarray, start: Any) -> None:
        envs = np.flatnonzero(chosen)
        if len(envs):
            self._states[envs] = start
            self._episodes[envs] += 1
            self._steps[envs] = self._idle_steps[envs] = 0
            self.ended[envs] = False

    def _observe(self) -> np.ndarray:
        world = self.world
        observations = np.empty((self.num_envs, world.observation_size))
        self._observe_all.call(observations)
        if world.observation_noise:
            observations[:, : world.noisy] += self.np_random.normal(
                0, world.observation_noise, (self.num_envs, world.noisy)
            )
        return observations[:, 0].astype(np.int64) if world.observes_integers else observations

    def _info(self, chosen: np.ndarray) -> dict[str, Any]:
        return _marked(self.world.info(self._states.T), chosen)

    def stand_in(self) -> WorldEnv:
        """A single env for an agent to take for one of the sub-envs."""
        return copy.deepcopy(self._env)

    def progress(self) -> list[dict[str, Any]]:
        return [
            {
                "episodes": int(self._episodes[env]),
                "steps": int(self._steps[env]),
                "state": load(self._states, env, None),
            }
            for env in range(self.num_envs)
        ]


def _marked(values: dict[str, Any], present: np.ndarray) -> dict[str, Any]:
    """Gymnasium marks under `_key` the sub-envs for which `key` holds."""
    return values | {f"_{key}": present.copy() for key in values}


class TrackDiscreteVector(WorldVectorEnv):
    _single = TrackDiscrete


class TrackContinuousVector(WorldVectorEnv):
    _single = TrackContinuous


class PTSPDiscreteVector(WorldVectorEnv):
    _single = PTSPDiscrete


class PTSPContinuousVector(WorldVectorEnv):
    _single = PTSPContinuous


class PTSPCompetitionVector(WorldVectorEnv):
    _single = PTSPCompetition
