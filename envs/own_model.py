"""A simulator of your own is one function. `compiled=True` puts it inside the compiled search."""

import numpy as np

from olta_gym import OLUCT, Model


def dock(state, thrust, rng):
    """Bring a drifting boat to rest at the origin."""
    position, speed = state
    speed += 0.1 * thrust + rng.normal(0.0, 0.01)
    position += speed
    return (position, speed), -abs(position), abs(position) < 0.1 and abs(speed) < 0.1


for compiled in (False, True):
    agent = OLUCT(Model(dock, actions=[-1, 0, 1], compiled=compiled), budget=300, horizon=10, seed=0)
    rng, state, docked = np.random.default_rng(0), (5.0, 0.0), False
    while not docked:
        state, reward, docked = dock(state, agent.act(state), rng)
    stats = agent.stats
    print(
        f"compiled={compiled}: {stats.decisions} steps, {1e9 * stats.seconds / stats.model_calls:.0f} ns a model call"
    )
