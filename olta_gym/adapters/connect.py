"""Choosing the link for whatever a user hands to an agent."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym

from olta_gym.actions import make_actions
from olta_gym.adapters.jax.finding import is_a_jax_shell
from olta_gym.adapters.link import Knowledge, Link, NativeLink
from olta_gym.adapters.model.batched import BatchedWorld
from olta_gym.adapters.model.plain import FunctionWorld, Model
from olta_gym.adapters.twin import wrappers
from olta_gym.adapters.twin.snapshots import is_ours
from olta_gym.messages import checks
from olta_gym.model import Simulator, World


class Wishes(NamedTuple):
    """What an agent's settings ask of its link."""

    #: The user's list of actions, if there is one.
    actions: Any
    features: Callable[..., object] | None
    #: Whether the user's functions will see observations.
    hooked: bool
    see_step_limit: bool | None
    bookkeeping: tuple[str, ...]
    knowledge: Knowledge
    #: Whether the planner may simulate many rollouts at once, as a tree search cannot.
    takes_batches: bool


def connect(env: Any, wishes: Wishes) -> Link:
    """Return the link that suits an env, a model or a function."""
    actions = wishes.actions
    if any(cls.__module__.partition(".")[0] == "pettingzoo" for cls in type(env).__mro__):
        raise TypeError(
            f"{type(env).__name__} is a PettingZoo env, and olta-gym plans for one player. Put the opponent inside the "
            "env: write a gymnasium.Env that holds this one, and whose step plays your action, then the other players' "
            "moves (drawn from self.np_random), and returns your observation and reward"
        )
    if isinstance(env, gym.Env):
        return _connect_env(env, wishes)
    for name in (name for name, is_given in wishes.knowledge._asdict().items() if is_given):
        raise ValueError(
            f"{name} is for a Gymnasium env. A model knows only what you pass it: give act a forecast as params=, and "
            "for a hidden state give the Model observe= and prior="
        )
    if wishes.bookkeeping:
        raise ValueError("bookkeeping names attributes of a Gymnasium env; leave such values out of a model's state")
    if any(cls.__module__.partition(".")[0] == "gym" for cls in type(env).__mro__):
        raise TypeError(f"{type(env).__name__} is an env of the old gym package; port it to gymnasium, or use shimmy")
    if isinstance(env, Simulator) and actions is None:
        return Link(env.world)
    if isinstance(env, Model):
        model = env if actions is None else dataclasses.replace(env, actions=actions)
    elif callable(env) and not isinstance(env, type):
        if actions is None:
            raise TypeError("a model function needs actions=: a count, a list or a Gymnasium space")
        model = Model(env, actions)
    else:
        hint = f"; write gym.make({env!r})" if isinstance(env, str) else ""
        raise TypeError(
            "env must be a gymnasium.Env (not an old gym one), an olta_gym.Model or a function of "
            f"(state, action, rng), got {checks.brief(env)}{hint}"
        )
    if model.jax:
        return Link(_jax_world(model, wishes))
    if model.batched:
        return Link(BatchedWorld(model))
    if not model.compiled:
        return Link(FunctionWorld(model))
    from olta_gym.adapters.model.compiled import CompiledWorld

    return Link(CompiledWorld(model))


def _jax_world(model: Model, wishes: Wishes) -> World:
    try:
        from olta_gym.adapters.jax.world import JaxWorld
    except ModuleNotFoundError as error:
        raise ImportError("a model with jax=True needs JAX: pip install jax") from error
    return JaxWorld(model, wishes.features if callable(wishes.features) else None)


def _jax_link(env: gym.Env, wishes: Wishes) -> Link | None:
    if not wishes.takes_batches or any(wishes.knowledge) or wishes.bookkeeping or not is_a_jax_shell(env):
        return None
    from olta_gym.adapters.jax.envs import link_to

    source = env.action_space if wishes.actions is None else wishes.actions
    actions = make_actions(source, within=env.action_space)
    return link_to(env, actions, see_step_limit=wishes.see_step_limit is not False)


def _connect_env(env: gym.Env, wishes: Wishes) -> Link:
    if link := _jax_link(env, wishes):
        return link
    actions = wishes.actions
    hooked = wishes.hooked
    see_step_limit = wishes.see_step_limit
    bookkeeping = wishes.bookkeeping
    knowledge = wishes.knowledge
    inner, *outer = wrappers.layers_of(env)
    active = [layer for layer in outer if not wrappers.is_passive(layer)]
    simulator = vars(inner).get("simulator")
    if see_step_limit is None:
        see_step_limit = not isinstance(simulator, Simulator)
    if isinstance(simulator, Simulator) and simulator.world.sensor:
        if see_step_limit:
            raise ValueError("with observation_noise the agent cannot see the step limit; leave see_step_limit out")
        if knowledge.resample or knowledge.set_state:
            raise ValueError("with observation_noise the agent keeps its own belief; leave out resample and set_state")
        if active or actions is not None or not is_ours(inner):
            raise ValueError(
                "with observation_noise the agent may not read the state, so it needs the env's own observations, "
                "rewards and actions; take off the wrappers that change them, and give no actions="
            )
    elif knowledge.set_state or knowledge.observations_only:
        from olta_gym.adapters.twin.detached import DetachedLink

        return DetachedLink(env, actions, see_step_limit, bookkeeping, knowledge)
    elif (
        knowledge.resample
        or not (is_ours(inner) and actions is None and not see_step_limit)
        or (active and (hooked or not all(map(wrappers.changes_only_observations, active))))
    ):
        from olta_gym.adapters.twin.link import TwinLink

        return TwinLink(env, actions, hooked, see_step_limit, bookkeeping, knowledge)
    if bookkeeping:
        raise ValueError(f"{type(inner).__name__} has a simulator of its own, and no use for bookkeeping")
    return NativeLink(inner, env.observation_space, from_env=bool(active))
