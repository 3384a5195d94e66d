"""Telling whether an env is a thin shell around JAX functions, without importing JAX."""

import gymnasium as gym

from olta_gym.adapters.twin import wrappers
from olta_gym.adapters.twin.snapshots import find_snapshot

FUNCTIONAL = "gymnasium.envs.functional_jax_env.FunctionalJaxEnv.step"
GYMNAX = "gymnax.wrappers.gym.GymnaxToGymWrapper.step"
_GYMNAX_INSIDE = "gymnax.environments.environment.Environment.step"


def step_of(thing: object) -> str:
    """Return the full name of the method that steps an object."""
    if "step" in getattr(thing, "__dict__", ()):
        return "its own"
    owner = next((base for base in type(thing).__mro__ if "step" in vars(base)), object)
    return f"{owner.__module__}.{owner.__qualname__}.step"


def changes_only_array_types(layer: gym.Env) -> bool:
    """Tell whether a layer is Gymnasium's `JaxToNumpy`."""
    return type(layer).__name__ == "JaxToNumpy" and type(layer).__module__.startswith("gymnasium.")


def is_a_jax_shell(env: gym.Env) -> bool:
    """Tell whether all that its steps do is in JAX functions that we know where to find."""
    inner, *outer = wrappers.layers_of(env)
    is_gymnax = step_of(inner) == GYMNAX and step_of(vars(inner).get("_env")) == _GYMNAX_INSIDE
    if not (is_gymnax or step_of(inner) == FUNCTIONAL):
        return False
    has_own_rules = hasattr(inner, "action_masks") or find_snapshot(inner) is not None
    return not has_own_rules and all(wrappers.is_passive(layer) or changes_only_array_types(layer) for layer in outer)
