"""Running the benchmark, on the engine of `sweep`."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from olta_gym.experiments.bench.cells import Agents, find_problems, make_bench_cells
from olta_gym.experiments.bench.comparison import Difference, compare, pair_up
from olta_gym.experiments.bench.report import write_report
from olta_gym.experiments.bench.scores import Row, Summary, make_rows, make_summaries
from olta_gym.experiments.bench.store import BENCH_VERSION, BenchStore, Outcome, Trial, source_digest
from olta_gym.experiments.sweep import Run, make_pool
from olta_gym.messages import checks
from olta_gym.system import files

AGENTS = ("olta", "oluct", "random")
LIMITS = (30, 100, 1000, None)
QUICK_LIMITS = (30, 100)
INSTANCES = 6


@dataclasses.dataclass(frozen=True)
class Scores:
    """What `bench` found. The fields of each row, summary and difference are those of the command's JSON."""

    #: The folder with report.html, episodes.csv and results.sqlite.
    out: Path
    #: One for each problem, agent and limit.
    rows: list[Row]
    #: One for each agent and limit, on each of the groups development, held-out and hidden.
    summaries: list[Summary]
    #: From the run that `against` names, if any.
    differences: list[Difference]

    def to_json(self) -> str:
        """Return what `olta bench --json` prints."""
        return json.dumps({"version": BENCH_VERSION, **dataclasses.asdict(self), "out": str(self.out)})


def bench(
    agents: Agents = AGENTS,
    *,
    problems: str | Iterable[str] | None = None,
    max_calls: int | Iterable[int | None] | None = (),
    instances: int | range | None = None,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    against: str | os.PathLike[str] | None = None,
    seed: int = 0,
    agent_settings: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Scores:
    """Score agents on problems whose optimum is known. A score of 0 is naive play, and 1 is optimal play.

    Args:
        agents: Names such as "olta", or functions `(env, seed, max_calls)` that return an object with `act(obs)`,
            as a list or as a dict by name. A function that takes no `max_calls` is scored once, with no limit.
        problems: Names, or the sets "development", "held-out", "hidden" and "finite". The default is all of them.
        max_calls: The limits on the model calls of a decision, where None is no limit. The default is 30, 100, 1,000
            and None.
        instances: How many instances of each problem to play, or a range of their numbers.
        quick: Whether the default limits are only the two lowest.
        out: The folder for the results. Calling again plays only what it lacks. The default is a folder under
            out/bench that is named after the present source code of olta-gym and the seed.
        against: The folder of another run, to give the paired differences from.
        seed: The seed of the agents' own random streams. It changes neither the instances nor their noise.
        agent_settings: Further keywords for the agents.
        jobs: The number of local processes; by default one for each core.
        scheduler: The address of a Dask cluster to run on.
    """
    seed = checks.whole("seed", seed)
    folder = default_folder(seed) if out is None else Path(out)
    instances = INSTANCES if instances is None else instances
    limits = _limits(max_calls) or list(QUICK_LIMITS if checks.flag("quick", quick) else LIMITS)
    cells = make_bench_cells(agents, find_problems(problems), _numbers(instances), limits, agent_settings or {})
    trials = [Trial.from_key(cell.key) for cell in cells]
    theirs = {} if against is None else _other_run(Path(against), folder, trials)
    with contextlib.closing(make_pool(cells, jobs, scheduler)) as pool, BenchStore(folder, seed) as store:
        files.check_writable(folder / "report.html", "report")
        run = Run(store, cells)
        run.finish(pool)
        stored = store.outcomes()
        ours = {trial: stored[trial] for trial in trials if trial in stored}
        differences = compare(ours, theirs)
        store.export()
        write_report(store, differences)
    run.raise_failures()
    return Scores(folder, make_rows(ours), make_summaries(ours), differences)


def default_folder(seed: int) -> Path:
    """Return a folder that is new whenever the source code is, so that old results never pass for new ones."""
    return Path("out", "bench", f"{source_digest()}-{seed}")


def _limits(given: int | Iterable[int | None] | None) -> list[int | None]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return list(dict.fromkeys(None if limit is None else checks.whole("max_calls", limit, 1) for limit in listed))


def _numbers(instances: int | range) -> range:
    if not isinstance(instances, range):
        return range(checks.whole("instances", instances, 1))
    if not instances or instances.start < 0 or instances.step != 1:
        raise ValueError(f"instances must be a count, or one or more numbers in a row from 0 on; got {instances}")
    return instances


def _other_run(against: Path, out: Path, trials: list[Trial]) -> dict[Trial, Outcome]:
    """Read it before anything is played, so that a wrong folder costs no time."""
    if against.resolve() == out.resolve():
        raise ValueError(f"{against} is this run's own folder; give another with --out")
    with BenchStore(against) as store:
        theirs = store.outcomes()
    if not pair_up(trials, theirs):
        unlike = [name for name in Trial._fields if not _values(trials, name) & _values(theirs, name)]
        cause = f"they have no {' and no '.join(unlike)} in common" if unlike else "they played other combinations"
        raise ValueError(f"no episode in {against} can be paired with one of this run: {cause}")
    return theirs


def _values(trials: Iterable[Trial], name: str) -> set[object]:
    return {getattr(trial, name) for trial in trials}
