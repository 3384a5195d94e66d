"""Finding the parts of a JAX env's first state that matter, though no observation shows them."""

from collections.abc import Callable

import jax
import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.adapters.jax.layout import PyTree, as_rows
from olta_gym.adapters.jax.world import JaxWorld, tracing

_STARTS = 256
_PAIRS = 32
_STEPS = 8


def hidden_parts(world: JaxWorld, start: Callable[..., tuple[PyTree, PyTree]]) -> list[str]:
    """Play first states that look alike on the same actions and noise. If any part, return where they differed."""
    program = world.program

    def draw() -> jax.Array:
        keys = jax.random.split(jax.random.key(0), _STARTS)
        return jax.vmap(lambda key: program.pack(*start(key, *world.dynamics.params)))(keys)

    with tracing():
        starts = as_rows(np.asarray(jax.jit(draw)()), program.whole_columns)
    _, firsts, looks = np.unique(world.features_of(starts), axis=0, return_index=True, return_inverse=True)
    others = starts[firsts[looks.ravel()]]
    chosen = np.flatnonzero((starts != others).any(axis=1))[:_PAIRS]
    if not len(chosen):
        return []
    differs = starts[chosen] != others[chosen]
    differs = differs[_come_apart(world, starts[chosen], others[chosen]), program.form.state_columns]
    names = np.repeat(
        [leaf.name for leaf in program.form.state.leaves], [leaf.size for leaf in program.form.state.leaves]
    )
    by_pair = [set(names[columns].tolist()) for columns in differs]
    return sorted(set.intersection(*by_pair) or set.union(*by_pair)) if by_pair else []


def _come_apart(world: JaxWorld, ones: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return for each pair whether its rewards or its observations come to differ."""
    rng = np.random.default_rng(0)
    actions = world.actions
    count = len(ones)
    states = np.concatenate([ones, others])
    are_apart = np.zeros(count, bool)
    goes_on = np.ones(count, bool)
    for _ in range(_STEPS):
        if isinstance(actions, ActionBox):
            played: np.ndarray = rng.uniform(actions.low, actions.high, (count, 1, len(actions.low)))
        else:
            played = rng.integers(actions.count, size=(count, 1))
        piece = world.simulate(states, np.tile(rng.integers(2**62, size=count), 2), np.concatenate([played, played]))
        states = piece.states[:, 0]
        outcomes = np.column_stack([world.features_of(states), piece.rewards, piece.has_ended])
        are_apart |= goes_on & ~np.isclose(outcomes[:count], outcomes[count:], equal_nan=True).all(axis=1)
        goes_on &= ~piece.has_ended[:count]
    return are_apart
