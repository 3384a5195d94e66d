"""Envs in this process that are kept in the states of sub-envs which live elsewhere."""

import pickle
from typing import Any, Protocol, runtime_checkable

import gymnasium as gym
from gymnasium.vector import AutoresetMode

from olta_gym.adapters.engines.snapshot import Follow
from olta_gym.adapters.features import as_key, describe_difference
from olta_gym.adapters.link import NEVER_RESET
from olta_gym.adapters.twin import wrappers
from olta_gym.adapters.twin.snapshots import find_snapshot, is_ours
from olta_gym.model import Simulator

_FIXED = {"env", "_action_space", "_observation_space", "_metadata", "_cached_spec", "_saved_kwargs"}
_NEEDED_WHEN_PASSIVE = {"_elapsed_steps", "_max_episode_steps"}


def refusal(vector: object, cause: str) -> ValueError:
    if isinstance(vector, gym.vector.VectorEnv):
        advice = 'gym.make_vec(..., vectorization_mode="sync") or a SyncVectorEnv'
    else:
        advice = "a DummyVecEnv"
    return ValueError(f"cannot reach the states inside this {type(vector).__name__}{cause}; use {advice}")


class LocalCopies:
    envs: list[Any]

    def pull(self, played: list[Any] | None, observations: list[Any]) -> list[bool]:
        """Take the sub-envs' states, and say whose last step ended an episode. `played` are that step's actions."""
        raise NotImplementedError


@runtime_checkable
class _Ours(Protocol):
    def stand_in(self) -> gym.Env: ...


class OurVector(LocalCopies):
    def __init__(self, vector: Any) -> None:
        self._vector = vector
        self.envs = [vector.stand_in() for _ in range(vector.num_envs)]

    def pull(self, played: list[Any] | None, observations: list[Any]) -> list[bool]:
        for env, progress in zip(self.envs, self._vector.progress(), strict=True):
            env.resume(progress)
        return self._vector.ended.tolist()


class CartPoleVector(LocalCopies):
    def __init__(self, vector: Any) -> None:
        self._vector = vector
        settings = {"sutton_barto_reward": vector._sutton_barto_reward, "max_episode_steps": vector.max_episode_steps}
        self.envs = [gym.make("CartPole-v1", **settings) for _ in range(vector.num_envs)]
        for env in self.envs:
            env.reset(seed=0)

    def pull(self, played: list[Any] | None, observations: list[Any]) -> list[bool]:
        vector = self._vector
        if vector.state is None:
            raise ValueError(NEVER_RESET)
        physics = {name: value for name, value in vars(vector).items() if type(value) is float}
        for env, state, steps in zip(self.envs, vector.state.T.copy(), vector.steps.tolist(), strict=True):
            vars(env.unwrapped).update(physics, state=state)
            env.set_wrapper_attr("_elapsed_steps", steps)
        return vector.prev_done.tolist()


class Workers(LocalCopies):
    """For an `AsyncVectorEnv`, whose workers send an env whole, and a wrapper's attributes by name.

    They do not say whether an episode has ended. A stand-in has its sub-env's noise, so it takes the step and sees.
    """

    def __init__(self, vector: Any) -> None:
        self._vector = vector
        self.envs = [make() for make in vector.env_fns]
        self._holders = [self._prepare(env) for env in self.envs]
        if any(holders.keys() != self._holders[0].keys() for holders in self._holders):
            raise refusal(vector, ", as its sub-envs have different wrappers")
        self._ours = is_ours(self.envs[0].unwrapped)
        for env, world in zip(self.envs, vector.get_attr("world"), strict=True) if self._ours else ():
            vars(env.unwrapped).update(world=world, simulator=Simulator(world, world.start))  # its map may differ
        self._ended = [False] * len(self.envs)

    def _prepare(self, env: gym.Env) -> dict[str, list[Any]]:
        """For each of the wrappers' attributes that can be sent, the layers that have it."""
        bare, *layers = wrappers.layers_of(env)
        if bare.render_mode is not None and (not is_ours(bare) or any(map(wrappers.draws_observations, layers))):
            raise refusal(self._vector, ", as its sub-envs draw")
        bare.render_mode = None
        _leave_out_recorders(env)
        env.reset(seed=0)
        if not (is_ours(bare) or _can_be_sent(bare)):
            raise refusal(self._vector, f", as a {type(bare).__name__} cannot be sent between processes")
        holders: dict[str, list[Any]] = {}
        for layer in reversed(layers):
            for name, value in list(vars(layer).items()):
                needed = name in _NEEDED_WHEN_PASSIVE if wrappers.is_passive(layer) else name not in _FIXED
                if not needed or callable(value) or isinstance(value, gym.Space | gym.Env):
                    continue
                if not _can_be_pickled(value):
                    raise refusal(self._vector, f", as {type(layer).__name__}.{name} cannot be sent")
                # A worker gives the outermost attribute of a name.
                outermost = next(one for one in reversed(layers) if hasattr(one, name))
                if outermost is layer or (type(outermost) is type(layer) and name == "_elapsed_steps"):
                    holders.setdefault(name, []).append(layer)
                elif not wrappers.is_passive(layer) and as_key(value) != as_key(getattr(outermost, name)):
                    raise refusal(self._vector, f", as two of its wrappers have an attribute {name}")
        limits = [at for at, layer in enumerate(layers) if isinstance(layer, gym.wrappers.TimeLimit)]
        if limits and not all(map(wrappers.steps_once, layers[limits[0] : limits[-1]])):
            raise refusal(self._vector, ", as its TimeLimits may count different steps")
        return holders

    def pull(self, played: list[Any] | None, observations: list[Any]) -> list[bool]:
        for index, action in enumerate(played or ()):
            resetting = self._ended[index] and self._vector.autoreset_mode != AutoresetMode.SAME_STEP
            self._ended[index] = not resetting and self._ends(self.envs[index], action, observations[index])
        for env, state in zip(self.envs, self._states(), strict=True):
            self._take(env.unwrapped, state)
        for name in self._holders[0]:
            for holders, value in zip(self._holders, self._vector.get_attr(name), strict=True):
                for layer in holders[name]:
                    vars(layer)[name] = value
        return list(self._ended)

    def _ends(self, env: gym.Env, action: Any, obs: Any) -> bool:
        shown, _, terminated, truncated, _ = env.step(action)
        if not (terminated or truncated):
            return False
        if self._vector.autoreset_mode == AutoresetMode.SAME_STEP:
            return True
        return describe_difference(obs, shown, 1e-5) is None  # or else the loop has reset it

    def _states(self) -> Any:
        return self._vector.call("progress") if self._ours else self._vector.get_attr("unwrapped")

    def _take(self, bare: Any, state: Any) -> None:
        if self._ours:
            bare.resume(state)
            return
        generator, values = bare._np_random, dict(vars(state))
        if generator is not None and values.get("_np_random") is not None:
            generator.bit_generator.state = values.pop("_np_random").bit_generator.state  # a new one means a reset
        vars(bare).update(values)


def _leave_out_recorders(env: gym.Env) -> None:
    """A stand-in is stepped, and must write no video and no log."""
    for layer in wrappers.layers_of(env)[1:]:
        if wrappers.is_passive(layer) and not isinstance(layer, gym.wrappers.TimeLimit):
            layer.__class__ = gym.Wrapper


def _can_be_pickled(value: object) -> bool:
    try:
        pickle.dumps(value)
    except Exception:
        return False
    return True


def _can_be_sent(env: gym.Env) -> bool:
    """A worker that fails to send its env dies, and an `EzPickle` env arrives as new."""
    snapshot = find_snapshot(env)
    kind = type(env)
    is_plain = kind.__getstate__ is object.__getstate__ and kind.__reduce_ex__ is object.__reduce_ex__
    if not is_plain or kind.__reduce__ is not object.__reduce__:
        return False
    return (snapshot is not None and snapshot.follow is Follow.SHARE) or _can_be_pickled(env)


def make_local_copies(vector: Any) -> LocalCopies:
    if isinstance(vector, _Ours):
        return OurVector(vector)
    if isinstance(vector, gym.vector.AsyncVectorEnv):
        return Workers(vector)
    if type(vector).__name__ == "CartPoleVectorEnv":
        return CartPoleVector(vector)
    raise refusal(vector, "")
