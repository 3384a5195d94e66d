"""The commands that run studies and report on them."""

import contextlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from olta_gym.cli import options
from olta_gym.cli.options import parse_value, print_table, settings

_SHOWN_ROWS = 40
Out = Annotated[Path, Option(metavar="DIR", help="The study's folder. Running again resumes.")]


def sweep(
    envs: Annotated[
        list[str], Argument(metavar="ENV... | STUDY.toml", help=f"{options.ENV_HELP} Flags override a study file.")
    ],
    out: Out,
    agents: Annotated[
        str | None, Option(help="Names between commas; by default olta, and its planner at every step.")
    ] = None,
    misstep: Annotated[str | None, Option(help="Values of q between commas.")] = None,
    episodes: Annotated[int | None, Option(help="For each combination; 100 by default.")] = None,
    seed: Annotated[int | None, Option(help="The study's seed; 0 by default.")] = None,
    baselines: Annotated[
        bool, Option("--baselines", help="Add that planner on smaller budgets, and periodic.")
    ] = False,
    reference: Annotated[
        str | None, Option(metavar="AGENT", help="The agent that the paired columns compare the others with.")
    ] = None,
    map_file: options.Map = None,
    budget: Annotated[str | None, Option(help="Of a search; values between commas.")] = None,
    planner: options.Planner = None,
    leaf_value: options.LeafValue = None,
    env_args: options.EnvArgs = None,
    agent_args: options.AgentArgs = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Play every agent on every env, and write a report. Values between commas make a setting an axis."""
    from olta_gym.experiments import sweep as sweeping
    from olta_gym.experiments.study import read_study

    study: dict[str, Any] = {"envs": ",".join(envs)}
    if len(envs) == 1 and envs[0].lower().endswith(".toml"):
        study = read_study(Path(envs[0]))
    axes = {
        name: text and parse_value(text)
        for name, text in [("budget", budget), ("planner", planner and planner.lower())]
    }
    study |= settings((), agents=agents, episodes=episodes, seed=seed, baselines=baselines or None, reference=reference)
    given = settings(env_args, map=map_file, misstep=None if misstep is None else parse_value(misstep))
    if "misstep" in given:
        study.pop("misstep", None)
    study["env_settings"] = study.get("env_settings", {}) | given
    study["agent_settings"] = study.get("agent_settings", {}) | settings(agent_args, leaf_value=leaf_value, **axes)
    with resumable(out):
        table = sweeping.sweep(**study, out=out, jobs=jobs, scheduler=scheduler)
    _print_results(out)
    print(f"wrote {table} and {out / 'report.html'}")


@contextlib.contextmanager
def resumable(out: Path) -> Iterator[None]:
    """Tell a user who interrupts the block that nothing is lost."""
    try:
        yield
    except KeyboardInterrupt:
        print(f"olta: the finished episodes are kept in {out}, and the same command resumes", file=sys.stderr)
        raise


def _print_results(out: Path) -> None:
    from olta_gym.experiments.store import Store
    from olta_gym.experiments.summary import as_table, summarise

    with Store(out) as store:
        groups, room = summarise(store), _SHOWN_ROWS
    for group in groups:
        headings, *rows = as_table(group)
        if room > 0:
            print(group.title)
            print_table([row[:-1] for row in [headings, *rows[:room]]], left=headings.index("agent") + 1)
            print(f"{group.note}\n" if group.note else "")
        room -= len(rows)
    if room < 0:
        print(f"The report has {-room:,} more rows.")


def report(folder: Annotated[Path, Argument(metavar="DIR", help="A study's folder.")]) -> None:
    """Write a study's report and episodes.csv, from the episodes finished so far."""
    from olta_gym.experiments.bench import report as bench_report
    from olta_gym.experiments.bench.store import BenchStore
    from olta_gym.experiments.report import write_report
    from olta_gym.experiments.store import OtherCommand, Store

    try:
        with Store(folder) as store:
            print(f"wrote {store.export()} and {write_report(store)}")
    except OtherCommand:
        with BenchStore(folder) as scores:
            print(f"wrote {scores.export()} and {bench_report.write_report(scores)}")


def reproduce(
    out: Out,
    quick: Annotated[bool, Option("--quick", help="Fewer episodes and values of q.")] = False,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run the paper's four studies at its settings, and draw its bounds."""
    from olta_gym.experiments.paper import paper_cells
    from olta_gym.experiments.sweep import run_cells
    from olta_gym.experiments.theory import draw_bounds

    with resumable(out):
        run_cells(paper_cells(quick), out, seed, jobs, scheduler, report=False)
    (out / "figures").mkdir(exist_ok=True)
    draw_bounds(out / "figures" / "bounds", trials=200 if quick else 1000, seed=seed)
    report(out)


def tune(
    env: options.Env,
    criterion: Annotated[str, Option(help="auto, sdm, sdv, sdsd, rdv, periodic or wasserstein.")],
    tolerance: Annotated[
        float, Option(help="How far the loss may exceed that of a search at every step, as a share of it.")
    ] = 0.05,
    misstep: options.Misstep = None,
    episodes: Annotated[int, Option(help="For each threshold, and again for the check.")] = 200,
    seed: options.Seed = 0,
    map_file: options.Map = None,
    env_args: options.EnvArgs = None,
    agent_args: options.AgentArgs = None,
    as_json: options.Json = False,
) -> None:
    """Find the threshold that saves most calls at the loss of a search at every step, and check it on fresh seeds."""
    from olta_gym.experiments import tuning
    from olta_gym.messages.progress import progress_bar

    env_settings, criterion = settings(env_args, misstep=misstep, map=map_file), criterion.lower()
    with progress_bar("runs", len(tuning.CANDIDATES.get(criterion, ())) + 3) as advance:
        reference, trials, check = tuning.tune(
            env, criterion, tolerance, episodes, seed, env_settings, settings(agent_args), advance
        )
    theirs = f"{reference.upper()}'s"
    if not as_json:
        print_table(
            [("threshold", f"loss ÷ {theirs}", f"calls ÷ {theirs}"), *((f"{one[0]:g}", *one[1:]) for one in trials)]
        )
    if check is None:
        raise RuntimeError(
            f"no threshold kept the loss within {tolerance:.1%} of {theirs}; raise --tolerance or --episodes"
        )
    if as_json:
        ratios = {"loss_ratio": check.loss, "calls_ratio": check.calls}
        figures = {
            name + suffix: part for name, one in ratios.items() for suffix, part in zip(["", "_ci95"], one, strict=True)
        }
        about = {"criterion": criterion, "threshold": check.threshold, "tolerance": tolerance, "reference": reference}
        print(json.dumps(about | figures))
    else:
        print(f"\nbest: {criterion}:{check.threshold:g}")
        print(f"on {episodes:,} fresh seeds it has {check.loss} times {theirs} loss, at {check.calls} times its calls")
        if check.loss.value > 1 + tolerance:
            print("that is outside the tolerance, so the choice was partly luck; try more --episodes")


def bounds(
    rho: Annotated[float, Option(help="The constant of Lemma 1, which the paper leaves open.")] = 2.0,
    delta: Annotated[float, Option(help="The least gap between the best action's value and another's.")] = 0.27,
    budget: Annotated[int, Option(help="The budget for the printed table.")] = 1000,
    trials: Annotated[int, Option(help="Searches for each measured point.")] = 1000,
    seed: options.Seed = 0,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for bounds.svg and bounds.png.")] = Path("."),
) -> None:
    """Compute the paper's bounds, and plot them beside the measured failure rates."""
    from olta_gym.experiments import theory

    rows = [
        (depth, theory.least_budget(budget, depth, rho), f"{theory.failure_bound(budget, depth, rho, delta):.4f}")
        for depth in range(theory.DEPTHS)
    ]
    print(f"budget {budget:,}, ρ = {rho:g}, δ = {delta:g}")
    print_table([("depth", "least budget", "chance of a suboptimal action, at most"), *rows])
    out.mkdir(parents=True, exist_ok=True)
    theory.draw_bounds(out / "bounds", rho, delta, trials, seed)
    print(f"wrote {out / 'bounds.svg'} and {out / 'bounds.png'}")
