"""Two control tasks as batched NumPy models, which serve as the real system too."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box

STEPS = 200


def pendulum(states, actions, rng):
    """The rules of Gymnasium's Pendulum-v1, on (angle, speed)."""
    angle, speed, torque = states[:, 0], states[:, 1], np.clip(actions[:, 0], -2, 2)
    cost = ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
    speed = np.clip(speed + (15 * np.sin(angle) + 3 * torque) * 0.05, -8, 8)
    return np.stack([angle + speed * 0.05, speed], axis=1), -cost, np.zeros(len(states), bool)


def swing_up(states, actions, rng):
    """A pole that hangs from a cart must be swung up and balanced, near the middle of a short track."""
    place, speed, angle, spin = states.T
    force, sine, cosine = np.clip(actions[:, 0], -10, 10), np.sin(angle), np.cos(angle)
    cost = 1 - cosine + 0.1 * place**2 + 0.01 * spin**2 + 0.001 * force**2 + 10 * np.maximum(abs(place) - 1.5, 0)
    push = (force + 0.05 * spin**2 * sine) / 1.1
    turning = (9.8 * sine - cosine * push) / (0.5 * (4 / 3 - 0.1 * cosine**2 / 1.1))
    speed, spin = speed + 0.04 * (push - 0.05 * turning * cosine / 1.1), spin + 0.04 * turning
    states = np.stack([place + 0.04 * speed, speed, angle + 0.04 * spin, spin], axis=1)
    return states, -cost, np.zeros(len(states), bool)


class Task(NamedTuple):
    step: Callable
    actions: Box
    low: list[float]
    high: list[float]


TASKS = {
    "pendulum": Task(pendulum, Box(-2, 2, (1,), np.float64), [-np.pi, -1], [np.pi, 1]),
    "cart-pole swing-up": Task(swing_up, Box(-10, 10, (1,), np.float64), [-0.5, -0.5, 2.6, -1], [0.5, 0.5, 3.7, 1]),
}


class Metered:
    """A step that counts its rows and its time."""

    def __init__(self, step):
        self.step, self.calls, self.batches, self.seconds = step, 0, 0, 0.0

    def __call__(self, states, actions, rng):
        started = time.perf_counter()
        result = self.step(states, actions, rng)
        self.seconds += time.perf_counter() - started
        self.calls += len(states)
        self.batches += 1
        return result


def episode(task, act, seed):
    """The return, and the seconds that `act` took."""
    state, total, seconds = np.random.default_rng(seed).uniform(task.low, task.high), 0.0, 0.0
    for _ in range(STEPS):
        started = time.perf_counter()
        action = act(state)
        seconds += time.perf_counter() - started
        states, rewards, _ = task.step(state[None], np.asarray(action, float)[None], None)
        state, total = states[0], total + rewards[0]
    return total, seconds
