"""Start-up, memory, the viewer and sweeps, on Linux. Name sections as arguments to run only those."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from timing import make, model_call, observations, ratio, table, timed

from olta_gym import OLTA, OLUCT, Recorder, load_recording, sweep
from olta_gym.agents.agent import insides
from olta_gym.envs.drawing.paint import pygame
from olta_gym.experiments.episodes import play
from olta_gym.replay.viewer import Viewer

FIRST_ACTION = "from timing import *; e = make('PTSPContinuous'); olta_gym.OLTA(e).act(e.reset()[0])"


def fresh(code, **variables):
    """The seconds and the peak megabytes of a new interpreter."""
    code += "; print([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    started, env = time.perf_counter(), {**os.environ, **variables}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, env=env, stdout=subprocess.PIPE, check=True
    )
    return time.perf_counter() - started, int(done.stdout.split()[-1]) // 1024


def start(folder):
    rows = [["to the first action", "seconds", "peak MB"]]
    for cache in ("empty cache", "warm cache"):
        rows.append([cache, *fresh(FIRST_ACTION, NUMBA_CACHE_DIR=str(folder))])
    rows.append(["`olta --help`", *fresh("import olta_gym.cli; olta_gym.cli.main(['--help'])")])
    table("Start-up", rows)
    env, process = make("PTSPContinuous"), psutil.Process()
    agent, sizes = OLTA(env, seed=0), []
    for _ in range(2):  # the first round makes room for the list of observations
        observations(env, agent, 10_000)
        sizes.append(process.memory_info().rss / 2**20)
    print(f"\nover 10,000 decisions, memory grows by {sizes[1] - sizes[0]:.1f} MB")
    small, large = (OLUCT(env, budget=budget, seed=0) for budget in (3000, 30_000))
    slowdown = ratio(*(model_call(one, [env.reset()[0]]) for one in (large, small)), 7)
    print(f"at ten times the budget, a model call takes {slowdown:.2f}x")
    trees = [insides(agent).planner.flat.tree for agent in (large, small)]
    each = [sum(array.nbytes for array in tree) / tree.sizes[1] for tree in trees]
    print(f"and the tree holds {each[0]:.0f} bytes for each stored state, against {each[1]:.0f}")


def viewer(folder):
    rows = [["steps", "file MB", "frames a second", "seek ms", "GIF export, peak MB"]]
    for steps in (100, 1000):
        env, path = (
            make(
                "PTSPContinuous",
                misstep=0.6,
                max_episode_steps=steps,
                waypoints=[[4.9, 4.9], [2, 4], [4, 1], [0.2, 4.9]],
            ),
            folder / "a.olta",
        )
        agent = OLUCT(env, seed=0)
        with Recorder(env, agent, path) as recorder:
            played = play(recorder, agent, 0).steps
        window, surface = Viewer([load_recording(path)], 0, (1040, 760)), pygame.Surface((1040, 760))

        def show(positions, window=window, surface=surface):
            for window.position in positions:
                window.paint(surface)
            return len(positions)

        frame, seek = (timed(lambda p=p: show(p))() for p in (range(played), range(played, played - 20, -1)))
        peak = fresh(f"import olta_gym; olta_gym.load_recording({str(path)!r}).export({str(folder / 'a.gif')!r})")[1]
        rows.append([played, path.stat().st_size / 2**20, round(1 / frame), 1000 * seek, peak])
    table("The replay of one continuous PTSP episode", rows)


def sweeps(folder):
    names = iter(range(10**6))

    def swept(env, episodes, jobs):
        return timed(
            lambda: sweep(env, "oluct", episodes=episodes, jobs=jobs, out=folder / str(next(names)), report=False) and 1
        )

    env = make("TrackDiscrete")
    agent = OLUCT(env)

    def bare_loop():
        for seed in range(20_000):
            agent.reset(seed)
            (obs, _), done = env.reset(seed=seed), False
            while not done:
                obs, _, terminated, truncated, _ = env.step(agent.act(obs))
                done = terminated or truncated
        return 1

    overhead = ratio(swept("TrackDiscrete", 20_000, 1), timed(bare_loop), 3)
    print(f"\na sweep of the discrete track takes {overhead:.2f}x a bare loop")
    print(f"two jobs are {swept('PTSPContinuous', 200, 1)() / swept('PTSPContinuous', 200, 2)():.2f}x as fast as one")
    rows = [["episodes", "sweep seconds", "its peak MB", "report seconds", "its peak MB"]]
    for count in (50_000, 500_000):
        out = str(folder / f"large{count}")
        run = fresh(
            "import olta_gym; "
            f"olta_gym.sweep('TrackDiscrete', 'oluct,olta-sdsd', episodes={count}, out={out!r}, report=False)"
        )
        rows.append([f"{2 * count:,}", *run, *fresh(f"import olta_gym.cli; olta_gym.cli.main(['report', {out!r}])")])
    table("Large sweeps", rows)


if __name__ == "__main__":
    for section in (start, viewer, sweeps):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                section(Path(scratch))
