"""Running a study to its end, from wherever it last stopped."""

import concurrent.futures
import contextlib
import itertools
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import olta_gym
from olta_gym import checks, files
from olta_gym.envs.optimum import least_expected_steps
from olta_gym.experiments import workers
from olta_gym.experiments.episodes import plays_as_in
from olta_gym.experiments.store import Store
from olta_gym.experiments.study import Cell, check_cells, make_cells
from olta_gym.processes import WorkerDied, usable_cores
from olta_gym.progress import progress_bar

_TASK_SECONDS = 0.2  # about the most finished work that a kill can cost, for each worker
_ATTEMPTS = 3
_SHOWN_FAILURES = 10


class EpisodesFailed(RuntimeError):
    """Some episodes raised. All the others ran, and are saved."""


def sweep(
    envs: Any,
    agents: Any = None,
    *,
    out: str | os.PathLike[str],
    episodes: int = 100,
    seed: int = 0,
    misstep: Any = None,
    env_settings: Mapping[str, Any] | None = None,
    agent_settings: Mapping[str, Any] | None = None,
    baselines: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    report: bool = True,
) -> Path:
    """Play every agent on every env under every combination of settings. Returns the path of episodes.csv.

    An env is an id or a function `(**settings) -> env`. An agent is a name, or a function
    `(env, seed, **settings)` that returns an object with `act(obs)`. Give either as a list, or as a dict by
    name. The default is OLTA beside its own planner searching at every step, and `baselines` adds that planner on
    smaller budgets and under `periodic`. A setting whose value is a list is an axis.

    Results go to the folder `out` as they finish, and calling again runs only what is missing. If episodes
    raise, the others go on, and a `RuntimeError` at the end gives their seeds.
    """
    if misstep is not None:
        if "misstep" in (env_settings or {}):
            raise ValueError("misstep is given twice: by itself, and among the env's settings")
        env_settings = {**(env_settings or {}), "misstep": misstep}
    cells = make_cells(envs, agents, episodes, env_settings or {}, agent_settings or {}, baselines)
    return run_cells(cells, Path(out), seed, jobs, scheduler, report)


def run_cells(cells: list[Cell], out: Path, seed: int, jobs: int | None, scheduler: str | None, report: bool) -> Path:
    seed = checks.whole("seed", seed)
    jobs = usable_cores() if jobs is None else checks.whole("jobs", jobs, 1, 1024)
    if any("workers" in cell.agent_settings for cell in cells):  # they get the cores that no episode would
        jobs = min(jobs, sum(cell.episodes for cell in cells))
    check_cells(cells)
    pool = (
        workers.Cluster(scheduler) if scheduler else workers.LocalProcesses(jobs) if jobs > 1 else workers.InProcess()
    )
    with contextlib.closing(pool), Store(out, seed) as store:
        if report:
            files.check_writable(out / "report.html", "report")
        for cell in cells:
            _refuse_to_mix(store, cell)
        ids = dict(zip(cells, store.register([cell.key for cell in cells]), strict=True))
        done = sum(store.finished(ids[cell], cell.episodes) for cell in cells)
        with progress_bar("episodes", sum(cell.episodes for cell in cells), done) as advance:
            run = _Run(store, ids, advance)
            run.finish(pool)
        _note_optima(store, ids)
        path = store.export()
        if report:
            from olta_gym.experiments.report import write_report

            write_report(store)
    if run.failed:
        more = f"\n  and {run.failed - len(run.failures):,} more" if run.failed > len(run.failures) else ""
        heading = f"{run.failed:,} episodes failed; the others are saved in {out}, and running again retries these:"
        raise EpisodesFailed("\n  ".join([heading, *run.failures]) + more)
    return path


def _refuse_to_mix(store: Store, cell: Cell) -> None:
    """Episodes are added to those of another version only if the agent still plays as it did."""
    number, version = store.played_by(cell.key) or (0, olta_gym.__version__)
    if version == olta_gym.__version__ or store.finished(number, cell.episodes) == cell.episodes:
        return
    with cell.make_env() as env:
        if plays_as_in(version, cell.make_agent(env, 0)):
            return
    raise ValueError(
        f"{store.folder} has episodes of {cell} from olta-gym {version}, and in {olta_gym.__version__} that agent "
        "may play differently; use another folder, or leave it out"
    )


class _Run:
    def __init__(self, store: Store, ids: dict[Cell, int], advance: Callable[[int], None]) -> None:
        self._store, self._ids, self._advance = store, ids, advance
        self._sizes = dict.fromkeys(ids, 1)
        self._again: list[tuple[Cell, list[int], int]] = []
        self.failed = 0
        self.failures: list[str] = []

    def _tasks(self) -> Iterator[tuple[Cell, list[int], int]]:
        for cell, number in self._ids.items():
            missing = self._store.missing(number, cell.episodes)
            while numbers := list(itertools.islice(missing, self._sizes[cell])):
                yield cell, numbers, 1

    def finish(self, pool: workers.InProcess | workers.LocalProcesses | workers.Cluster) -> None:
        tasks = self._tasks()
        running: dict[concurrent.futures.Future, tuple[Cell, list[int], int]] = {}
        while True:
            while len(running) < pool.slots and (task := self._again.pop() if self._again else next(tasks, None)):
                running[pool.submit(task[0], self._store.seed, task[1])] = task
            if not running:
                return
            for future in concurrent.futures.wait(running, 1, concurrent.futures.FIRST_COMPLETED).done:
                self._collect(future, *running.pop(future))

    def _collect(self, future: concurrent.futures.Future, cell: Cell, numbers: list[int], attempt: int) -> None:
        try:
            outcome = future.result()
        except WorkerDied as death:
            if len(numbers) > 1:  # halve them, in case one of them is the cause
                self._again += [(cell, numbers[::2], 1), (cell, numbers[1::2], 1)]
                return
            if attempt < _ATTEMPTS:
                self._again.append((cell, numbers, attempt + 1))
                return
            outcome = workers.Outcome([], [(numbers[0], str(death))], _TASK_SECONDS)
        self._store.add(self._ids[cell], outcome.rows, outcome.planner)
        self._sizes[cell] = max(int(len(numbers) * min(_TASK_SECONDS / max(outcome.seconds, 1e-6), 16)), 1)
        self.failed += len(outcome.failures)
        for number, cause in outcome.failures[: _SHOWN_FAILURES - len(self.failures)]:
            self.failures.append(f"{cell}, episode {number}, seed {cell.seed(self._store.seed, number)}: {cause}")
        self._advance(len(numbers))


def _note_optima(store: Store, ids: dict[Cell, int]) -> None:
    known = {cell.id for cell in store.cells() if cell.optimum is not None}
    for cell in {cell.key[:2]: cell for cell in reversed(ids)}.values():
        if ids[cell] not in known and cell.on_our_env:
            with contextlib.suppress(ValueError):  # continuous, or too large
                store.set_optimum(ids[cell], least_expected_steps(cell.make_env()))
