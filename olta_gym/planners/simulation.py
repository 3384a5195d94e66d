"""What every planner simulates with: the world, the user's hooks and the random streams."""

import functools
import uuid
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from olta_gym.adapters.features import flatten
from olta_gym.compiled import jit
from olta_gym.compiled.jit import compiled_methods, inline, load
from olta_gym.compiled.rng import Random, make_random
from olta_gym.model import Dynamics, Leaf, Noise, Policy, Rows, State, World
from olta_gym.planners.hooks import features_of, make_leaf, make_policy
from olta_gym.planners.settings import Settings
from olta_gym.system.cluster import ClusterPool
from olta_gym.system.processes import Pool


@inline
def _draw(particles: Rows | None, state: State, rng: Noise) -> State:
    if particles is None:
        return state
    return load(particles, rng.integers(len(particles)), state)


@compiled_methods
class Problem(NamedTuple):
    """A model and the way to value a state beyond a tree, in the form that compiled code takes."""

    model: Dynamics
    policy: Policy
    leaf: Leaf
    horizon: int
    discount: float
    rng: Random
    noise: Noise
    particles: Rows | None

    def start(self, state: State) -> State:
        """The state that one simulation starts from."""
        return _draw(self.particles, state, self.noise)

    def evaluate(self, state: State) -> tuple[float, int]:
        """Roll out, then ask the leaf value: the discounted return, and the model calls that it took."""
        return self.roll_out(state, self.horizon)

    def roll_out(self, state: State, length: int) -> tuple[float, int]:
        """Do the same with a rollout of another length."""
        model, policy, rng, discount = self.model, self.policy, self.noise, self.discount
        total, weight = 0.0, 1.0
        for steps in range(length):
            state, reward, terminated = model.step(state, policy.choose(model, state, rng), rng)
            total += weight * reward
            if terminated:
                return total, steps + 1
            weight *= discount
        return total + weight * self.leaf.estimate(model, state, rng), length


class Simulation:
    """`rng` is for the planner's own choices, and `noise` for the model and the rollouts. `pool` has the workers."""

    def __init__(self, world: World, noise: Noise, settings: Settings, pool: Pool | ClusterPool | None = None) -> None:
        self.world, self.rng, self.noise, self.pool = world, make_random(), noise, pool
        self.leaf, self.policy = make_leaf(settings.leaf_value, world), make_policy(settings.rollout_policy, world)
        self.compiled = jit.compilable(world.dynamics, self.policy, self.leaf)
        self._features = None if world.applies_features else settings.features
        self.has_own_features = self._features is not None
        #: Its name in the workers.
        self.slot = uuid.uuid4().hex
        #: Whether a recorder wants sketches.
        self.is_watched = False
        #: The feature that is an angle, or -1.
        self.angle = -1 if self._features else world.angle
        #: The states of the belief; None where the state is known.
        self.particles: Any = None
        #: The latest real observation.
        self.observation: object = None
        if settings.particles:
            self.particles = jit.make_rows(settings.particles, world.example, self.compiled)

    def reseed(self, seed: int) -> None:
        self.rng.restart(seed)
        self.noise.restart(self.rng.bits())

    def problem(self, horizon: int, discount: float) -> Problem:
        model = self.world.dynamics
        return Problem(model, self.policy, self.leaf, horizon, discount, self.rng, self.noise, self.particles)

    @functools.cached_property
    def plain_features(self) -> int:
        """How many features the dynamics give, where they are the ones in use and a kernel can gather them."""
        return 0 if self._features else self.world.feature_count

    def features(self, states: Sequence[State] | np.ndarray) -> np.ndarray:
        """A row for each state."""
        return features_of(states, self.world, self._features)

    def features_now(self, state: State) -> np.ndarray:
        """Of the state that a step has just returned."""
        if self._features is None:
            return np.asarray(self.world.dynamics.features(state), float)
        return flatten(self._features(self.world.observe(state)))

    def believed_states(self) -> list[State]:
        return [load(self.particles, row, None) for row in range(len(self.particles))]

    def belief_features(self) -> np.ndarray:
        if self.compiled and self.plain_features and self.world.quick:
            return self.particles.reshape(len(self.particles), -1)[:, : self.plain_features]
        return self.features(self.believed_states())
