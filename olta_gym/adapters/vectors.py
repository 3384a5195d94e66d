"""The sub-envs of a vector env, each as something that one agent can plan on."""

from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.adapters import wrappers
from olta_gym.adapters.link import NEVER_RESET
from olta_gym.adapters.snapshots import find_snapshot, is_ours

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
        self._changed = bool(active)
        self._stand_ins = not isinstance(vars(self._inner).get("envs"), list)
        self.envs = self._make_stand_ins() if self._stand_ins else self._inner.envs
        self._snapshot: Any = find_snapshot(self.envs[0].unwrapped)
        layers = wrappers.layers_of(self.envs[0])
        plain = all(map(wrappers.keeps_observations, layers[1:]))
        hidden = is_ours(layers[0]) and layers[0].simulator._world.sensor
        if self._changed and (hidden or not (plain and self._snapshot and self._snapshot.observe)):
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
            stateless = all(wrappers.is_passive(layer) or wrappers.changes_only_observations(layer) for layer in outer)
            if not (stateless and snapshot and (snapshot.fields or is_ours(bare))):
                envs = []
                break
            bare.render_mode = None
            env.reset(seed=0)
        if not envs:
            raise ValueError(
                f"cannot reach the states inside this {type(inner).__name__}; make it with "
                'gym.make_vec(..., vectorization_mode="sync"), or use a DummyVecEnv'
            )
        return envs

    def refresh(self, observations: list[Any]) -> tuple[list[Any], Any]:
        """The observations as the sub-envs gave them, and which sub-envs will reset whatever they are told."""
        inner = self._inner
        if self._stand_ins:
            for name, values in self._pull().items():
                for env, value in zip(self.envs, values, strict=True):
                    owner, _, attribute = name.rpartition(".")
                    if name == "_elapsed_steps":
                        env.set_wrapper_attr(name, value)
                    else:
                        setattr(getattr(env.unwrapped, owner) if owner else env.unwrapped, attribute, value)
        if self._changed:
            observations = [self._snapshot.observe(env.unwrapped) for env in self.envs]
        waiting = getattr(inner, "_autoreset_envs", getattr(inner, "prev_done", None))
        if waiting is None or inner.metadata.get("autoreset_mode") == gym.vector.AutoresetMode.SAME_STEP:
            waiting = np.zeros(len(self.envs), bool)
        return observations, waiting

    def _pull(self) -> dict[str, Any]:
        """The attributes that hold each sub-env's state and clock."""
        inner, first = self._inner, self.envs[0]
        if hasattr(inner, "_stand_in"):
            return inner._sub_states()
        if not isinstance(inner, gym.vector.AsyncVectorEnv):
            if inner.state is None:
                raise ValueError(NEVER_RESET)
            physics = ["gravity", "masspole", "total_mass", "length", "polemass_length", "force_mag", "tau"]
            settings = {name: [getattr(inner, name)] * inner.num_envs for name in physics}
            return {**settings, "state": inner.state.T.copy(), "_elapsed_steps": inner.steps.tolist()}
        if is_ours(first.unwrapped):
            episodes, steps, states = zip(*inner.call("_progress"), strict=True)
            return {"_episodes": episodes, "_steps": steps, "simulator._state": states}
        names = [name for name in (*self._snapshot.fields, "_elapsed_steps") if first.has_wrapper_attr(name)]
        return {name: inner.get_attr(name) for name in names}
