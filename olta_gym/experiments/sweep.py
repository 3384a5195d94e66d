"""Running a study to its end, from wherever it last stopped."""

import concurrent.futures
import contextlib
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import olta_gym
from olta_gym.envs.optimum import least_expected_steps
from olta_gym.experiments import workers
from olta_gym.experiments.episodes import plays_as_in
from olta_gym.experiments.store import FILE, Store
from olta_gym.experiments.study import Cell, check_cells, make_cells
from olta_gym.messages import checks
from olta_gym.messages.progress import progress_bar
from olta_gym.system import files
from olta_gym.system.processes import WorkerDied, usable_cores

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
    reference: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    report: bool = True,
) -> Path:
    """Play every agent on every env under every combination of settings. Returns the path of episodes.csv.

    An env is an id or a function `(**settings) -> env`. An agent is a name, or a function
    `(env, seed, **settings)` that returns an object with `act(obs)`. Give either as a list, or as a dict by
    name. The default is OLTA beside its own planner searching at every step, and `baselines` adds that planner on
    smaller budgets and under `periodic`. A setting whose value is a list is an axis. `reference` names the agent
    that the report compares the others with, episode by episode; by default that is a planner that searches at
    every step.

    Results go to the folder `out` as they finish, and calling again runs only what is missing. If episodes
    raise, the others go on, and a `RuntimeError` at the end gives their seeds.
    """
    if misstep is not None:
        if "misstep" in (env_settings or {}):
            raise ValueError("misstep is given twice: by itself, and among the env's settings")
        env_settings = {**(env_settings or {}), "misstep": misstep}
    cells = make_cells(envs, agents, episodes, env_settings or {}, agent_settings or {}, baselines)
    return run_cells(cells, Path(out), seed, jobs, scheduler, report, reference)


def run_cells(
    cells: list[Cell],
    out: Path,
    seed: int,
    jobs: int | None,
    scheduler: str | None,
    report: bool,
    reference: str | None = None,
) -> Path:
    """Play what the folder lacks of these cells, and write its files. Return the path of episodes.csv."""
    seed = checks.whole("seed", seed)
    check_cells(cells)
    if reference is not None:
        reference = _find_reference(reference, cells, out)
    with contextlib.closing(make_pool(cells, jobs, scheduler)) as pool, Store(out, seed) as store:
        if report:
            files.check_writable(out / "report.html", "report")
        for cell in cells:
            _refuse_to_mix(store, cell)
        run = Run(store, cells)
        if reference is not None:
            store.set_reference(reference)
        run.finish(pool)
        _note_optima(store, run.ids)
        path = store.export()
        if report:
            from olta_gym.experiments.report import write_report

            write_report(store)
    run.raise_failures()
    return path


def make_pool(cells: Sequence[Cell], jobs: int | None, scheduler: str | None) -> workers.Pool:
    """Return the place where the episodes are to run. The caller closes it."""
    jobs = usable_cores() if jobs is None else checks.whole("jobs", jobs, 1, 1024)
    if scheduler:
        return workers.Cluster(scheduler)
    if any("workers" in cell.agent_settings for cell in cells):  # they get the cores that no episode would
        jobs = min(jobs, sum(cell.episodes for cell in cells))
    return workers.LocalProcesses(jobs) if jobs > 1 else workers.InProcess()


def _find_reference(name: str, cells: list[Cell], out: Path) -> str:
    """Return the agent's name as the study spells it. The agent may have played into the folder earlier."""
    agents = [cell.agent for cell in cells]
    if (out / FILE).is_file():
        with Store(out) as store:
            agents += [cell.agent for cell in store.cells()]
    if isinstance(name, str) and name not in agents and name.strip().lower() in agents:
        return name.strip().lower()
    return checks.choice("reference", name, dict.fromkeys(agents))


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


class Run:
    """Plays the episodes of some cells that a store lacks, and saves each as it ends."""

    def __init__(self, store: Store, cells: Sequence[Cell]) -> None:
        self._store = store
        #: Each cell's number in the store.
        self.ids = dict(zip(cells, store.register([cell.key for cell in cells]), strict=True))
        self._sizes = dict.fromkeys(cells, 1)
        self._again: list[tuple[Cell, list[int], int]] = []
        self.failed = 0
        self.failures: list[str] = []

    def _tasks(self) -> Iterator[tuple[Cell, list[int], int]]:
        for cell, number in self.ids.items():
            missing = self._store.missing(number, cell.episodes)
            while numbers := list(itertools.islice(missing, self._sizes[cell])):
                yield cell, numbers, 1

    def finish(self, pool: workers.Pool) -> None:
        done = sum(self._store.finished(number, cell.episodes) for cell, number in self.ids.items())
        with progress_bar("episodes", sum(cell.episodes for cell in self.ids), done) as advance:
            self._play(pool, advance)

    def raise_failures(self) -> None:
        if self.failed:
            more = f"\n  and {self.failed - len(self.failures):,} more" if self.failed > len(self.failures) else ""
            saved = f"the others are saved in {self._store.folder}"
            heading = f"{self.failed:,} episodes failed; {saved}, and running again retries these:"
            raise EpisodesFailed("\n  ".join([heading, *self.failures]) + more)

    def _play(self, pool: workers.Pool, advance: Callable[[int], None]) -> None:
        tasks = self._tasks()
        running: dict[concurrent.futures.Future, tuple[Cell, list[int], int]] = {}
        while True:
            while len(running) < pool.slots and (task := self._again.pop() if self._again else next(tasks, None)):
                running[pool.submit(task[0], self._store.seed, task[1])] = task
            if not running:
                return
            for future in concurrent.futures.wait(running, 1, concurrent.futures.FIRST_COMPLETED).done:
                advance(self._collect(future, *running.pop(future)))

    def _collect(self, future: concurrent.futures.Future, cell: Cell, numbers: list[int], attempt: int) -> int:
        """Save a task's outcome, and return how many episodes that settles."""
        try:
            outcome = future.result()
        except WorkerDied as death:
            if len(numbers) > 1:  # halve them, in case one of them is the cause
                self._again += [(cell, numbers[::2], 1), (cell, numbers[1::2], 1)]
                return 0
            if attempt < _ATTEMPTS:
                self._again.append((cell, numbers, attempt + 1))
                return 0
            outcome = workers.Outcome([], [(numbers[0], str(death))], _TASK_SECONDS)
        self._store.add(self.ids[cell], outcome.rows, outcome.planner)
        self._sizes[cell] = max(int(len(numbers) * min(_TASK_SECONDS / max(outcome.seconds, 1e-6), 16)), 1)
        self.failed += len(outcome.failures)
        for number, cause in outcome.failures[: _SHOWN_FAILURES - len(self.failures)]:
            self.failures.append(f"{cell}, episode {number}, seed {cell.seed(self._store.seed, number)}: {cause}")
        return len(numbers)


def _note_optima(store: Store, ids: dict[Cell, int]) -> None:
    known = {cell.id for cell in store.cells() if cell.optimum is not None}
    for cell in {cell.key[:2]: cell for cell in reversed(ids)}.values():
        if ids[cell] not in known and cell.on_our_env:
            with contextlib.suppress(ValueError):  # continuous, or too large
                store.set_optimum(ids[cell], least_expected_steps(cell.make_env()))
