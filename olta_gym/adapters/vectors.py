"""The sub-envs of a vector env, each as something that one agent can plan on."""

from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.adapters import wrappers
from olta_gym.adapters.link import NEVER_RESET
from olta_gym.adapters.snapshots import find_snapshot, is_ours
from olta_gym.model import Simulator

_SB3_PASSIVE = {"VecMonitor", "VecVideoRecorder", "VecCheckNan"}


class SubEnvs:
    """`envs` are the real sub-envs where they live in this process, else stand-ins that `refresh` keeps in step."""

    def __init__(self, vector: Any) -> None:
        self.observation_space = getattr(vector, "single_observation_space", vector.observation_space)
        while type(vector).__name__ in _SB3_PASSIVE:
            vector = vector.venv
        self._inner, *outer = wrappers.layers_of(vector)
        active = [layer for layer in outer if not wrappers.is_passive(layer)]
        for layer in active:
            if not wrappers.changes_only_observations(layer):
                raise ValueError(
                    f"cannot simulate the vector wrapper {type(layer).__name__}; wrap each sub-env instead, as in "
                    'gym.make_vec(..., vectorization_mode="sync", wrappers=[...])'
                )
        self.changed = bool(active)
        self._stand_ins = not isinstance(vars(self._inner).get("envs"), list)
        self.envs: list[Any] = self._make_stand_ins() if self._stand_ins else self._inner.envs
        self._snapshot: Any = find_snapshot(self.envs[0].unwrapped)
        layers = wrappers.layers_of(self.envs[0])
        plain = all(map(wrappers.keeps_observations, layers[1:]))
        hidden = is_ours(layers[0]) and layers[0].simulator._world.sensor
        if self.changed and (hidden or not (plain and self._snapshot and self._snapshot.observe)):
            raise ValueError(f"cannot reach the state under {type(active[0]).__name__}; wrap each sub-env instead")

    def _make_stand_ins(self) -> list[gym.Env]:
        inner = self._inner
        if hasattr(inner, "_stand_in"):
            return [inner._stand_in() for _ in range(inner.num_envs)]
        if isinstance(inner, gym.vector.AsyncVectorEnv):
            envs = [make() for make in inner.env_fns]
        elif type(inner).__name__ == "CartPoleVectorEnv":
            envs = [
                gym.make("CartPole-v1", sutton_barto_reward=inner._sutton_barto_reward) for _ in range(inner.num_envs)
            ]
        else:
            envs = []
        for env in envs:
            bare, *outer = wrappers.layers_of(env)
            snapshot = find_snapshot(bare)
            plain = all(wrappers.is_passive(layer) or wrappers.changes_only_observations(layer) for layer in outer)
            sendable = snapshot and snapshot.follow == "share" and not snapshot.own and bare.render_mode is None
            if not (plain and (sendable or is_ours(bare))):
                envs = []
                break
            bare.render_mode = None
            env.reset(seed=0)
        if envs and is_ours(envs[0].unwrapped):  # an env function may draw another map each time
            for env, world in zip(envs, inner.get_attr("_world"), strict=True):
                vars(env.unwrapped).update(_world=world, simulator=Simulator(world, world.start))
        if not envs:
            raise ValueError(
                f"cannot reach the states inside this {type(inner).__name__}; make it with "
                'gym.make_vec(..., vectorization_mode="sync"), or use a DummyVecEnv'
            )
        return envs

    def refresh(self, observations: list[Any]) -> tuple[list[Any], np.ndarray, bool]:
        """The observations as the sub-envs gave them, whose last step ended an episode, and if those have reset."""
        inner = self._inner
        if self._stand_ins:
            for env, values in zip(self.envs, self._pull(), strict=True):
                if "_elapsed_steps" in values:
                    env.set_wrapper_attr("_elapsed_steps", values.pop("_elapsed_steps"))
                if "_state" in values:
                    env.unwrapped.simulator._state = values.pop("_state")
                vars(env.unwrapped).update(values)
        if self.changed:
            observations = [self._snapshot.observe(env.unwrapped) for env in self.envs]
        ended = getattr(inner, "_autoreset_envs", getattr(inner, "prev_done", np.zeros(len(self.envs), bool)))
        return observations, ended, inner.metadata.get("autoreset_mode") == gym.vector.AutoresetMode.SAME_STEP

    def _pull(self) -> list[dict[str, Any]]:
        """For each sub-env, the attributes that hold its state, its settings and its clock."""
        inner, first = self._inner, self.envs[0]
        if is_ours(first.unwrapped):
            return list(inner._progress() if hasattr(inner, "_stand_in") else inner.call("_progress"))
        if isinstance(inner, gym.vector.AsyncVectorEnv):
            pulled = [vars(env) for env in inner.get_attr("unwrapped")]
            clocks = inner.get_attr("_elapsed_steps") if first.has_wrapper_attr("_elapsed_steps") else []
        elif inner.state is None:
            raise ValueError(NEVER_RESET)
        else:
            physics = {name: value for name, value in vars(inner).items() if type(value) is float}
            pulled, clocks = [{**physics, "state": state} for state in inner.state.T.copy()], inner.steps.tolist()
        for values, steps in zip(pulled, clocks, strict=False):
            values["_elapsed_steps"] = steps
        return pulled
