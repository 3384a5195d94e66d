"""Wherever a limit cuts a search short, the agent still gives a legal action."""

import numpy as np
import pytest
from gymnasium import spaces

from olta_gym import OLTA, Model

pytestmark = pytest.mark.filterwarnings("ignore:within ")


def ridge(actions, growth, noise, prize):
    """An unstable place that ends the episode past ±1."""

    def step(x, action, rng):
        push = action[0] if isinstance(actions, spaces.Box) else action - 1
        x = float(growth * x + 0.1 * push + noise * rng.normal())
        return x, prize if abs(x) > 1 else 1 + 0.5 * x, abs(x) > 1

    return step


@pytest.mark.parametrize(
    ("planner", "is_box"),
    [("cem", True), ("cem", False), ("beam", False), ("graph", False), ("rollout", False), ("rollout", True)],
)
def test_any_budget_or_call_limit(planner, is_box):
    rng, actions = np.random.default_rng(0), spaces.Box(-1, 1, (1,)) if is_box else spaces.Discrete(3)
    for seed in range(80):
        step = ridge(actions, rng.choice([1.0, 1.5]), rng.choice([0.0, 0.03, 0.3]), rng.choice([-100.0, 0.0, 100.0]))
        limits = {str(rng.choice(["budget", "max_calls"])): int(2 ** rng.uniform(0, 10))}
        horizon = {"horizon": int(rng.integers(1, 6))} if seed % 3 == 0 else {}
        agent = OLTA(Model(step, actions), planner=planner, seed=seed, **limits, **horizon)
        x = float(rng.choice([0.1, 0.9, 0.99]))
        for _ in range(4):
            action = agent.act(x)
            assert action in actions and agent.last_decision.model_calls <= limits.get("max_calls", np.inf)
            x, _, has_ended = step(x, action, rng)
            if has_ended:
                break


@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_calls_that_run_out_in_a_search_for_feedback(noise):
    actions = spaces.Box(-1, 1, (1,))
    for budget in range(1, 80):
        agent = OLTA(
            Model(ridge(actions, 1.5, noise, -100.0), actions), planner="cem", budget=budget, horizon=3, seed=0
        )
        assert agent.act(0.4) in actions
