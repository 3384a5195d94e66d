"""Playing a cell's episodes here, in a window or into a recording."""

import contextlib
import os
import time
from collections.abc import Sequence
from pathlib import Path

import gymnasium as gym

from olta_gym.experiments.episodes import Episode, close_both, play
from olta_gym.experiments.study import Cell
from olta_gym.messages import checks
from olta_gym.messages.progress import progress_bar, status


def play_cell(
    cell: Cell, seed: int, render: bool = False, record: Path | None = None, numbers: Sequence[int] | None = None
) -> list[Episode]:
    """The episodes of those `numbers`, or all; fewer if the window is closed."""
    checks.whole("seed", seed)
    numbers = range(cell.episodes) if numbers is None else numbers
    results = []
    with contextlib.ExitStack() as stack:
        env = _make_env(cell, render, is_recorded=record is not None)
        agent = cell.make_agent(env, 0)
        stack.callback(close_both, env, agent)
        if render:
            from olta_gym.replay.window import Closed, Window

            stack.enter_context(contextlib.suppress(Closed))
            env = stack.enter_context(Window(env))
        if record:
            from olta_gym.replay.recorder import Recorder

            env = stack.enter_context(Recorder(env, agent, record, name="random" if cell.agent == "random" else None))
        before, started = agent.stats, time.perf_counter()

        def detail() -> str:
            """Of the episode under way."""
            stats = agent.stats
            steps, calls = stats.decisions - before.decisions, stats.model_calls - before.model_calls
            return status(steps + 1, calls, time.perf_counter() - started)

        advance = stack.enter_context(progress_bar(cell.env, len(numbers), detail=detail))
        for number in numbers:
            before, started = agent.stats, time.perf_counter()
            agent.reset(cell.seed(seed, number))
            results.append(play(env, agent, cell.seed(seed, number)))
            advance(1)
    return results


def _make_env(cell: Cell, render: bool, is_recorded: bool) -> gym.Env:
    """It draws if it can and that is wanted. A replay draws our own envs by itself."""
    env = cell.make_env()
    if not render and (not is_recorded or cell.on_our_env):
        return env
    if not render:
        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")  # envs start SDL, which complains where there is no display
    wanted = ("rgb_array", "human") if render else ("rgb_array",)
    for mode in (mode for mode in wanted if mode in env.metadata.get("render_modes", ())):
        with contextlib.suppress(TypeError):  # it takes no render_mode
            drawing = cell.make_env(render_mode=mode)
            env.close()
            return drawing
    if render:
        raise ValueError(f"{cell.env} cannot draw itself; use --record FILE.olta, and olta replay shows its numbers")
    return env
