"""The figures of a report."""

import contextlib
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from olta_gym.experiments.summary import Group, Result, frontier
from olta_gym.system import files

COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7A5195"]  # safe for colour-blind eyes
_REUSING = ["olta", "olta-sdsd", "olta-sdv", "olta-sdm", "olta-plain", "olta-rdv", "olta-wasserstein"]
_AGENT_COLOURS = dict(zip(_REUSING, COLOURS, strict=True))
_MORE = ["#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#8C510A", "#117733"]
_STYLE: Any = {"text.parse_math": False, "svg.hashsalt": "olta", "axes.grid": True, "grid.alpha": 0.3, "font.size": 9}
_STYLE |= {"axes.spines.top": False, "axes.spines.right": False}
_MAX_LEGEND = 24
Styles = dict[str, dict[str, Any]]


@contextlib.contextmanager
def drawing(stem: Path, size: tuple[float, float]) -> Iterator[Figure]:
    """A figure that is saved as `stem`.svg and `stem`.png."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(size, layout="constrained")
        yield figure
        for kind in ("svg", "png"):
            figure.savefig(
                stream := io.BytesIO(), format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None
            )
            figure.set_layout_engine("none")  # laid out once
            with files.atomic(stem.with_name(f"{stem.name}.{kind}"), kind) as draft:
                draft.write_bytes(stream.getvalue())


def log_scale(axes: Any, which: str, is_narrow: bool = False) -> None:
    """With plain numbers, since names are drawn as text and never as formulas. A narrow panel gets fewer."""
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    if high > (15 if is_narrow else 300) * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1,)))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 4 * low else range(1, 10)))
    axis.set_major_formatter(
        ticker.FuncFormatter(lambda value, _: ticker.EngFormatter(sep="")(value) if value >= 1000 else f"{value:g}")
    )
    axis.set_minor_formatter(ticker.NullFormatter())


def agent_styles(groups: list[Group]) -> Styles:
    """An agent's colour follows from its name, so it is the same in every figure of every report."""
    styles: Styles = {}
    for result in (result for group in groups for result in group.results):
        if result.agent in styles:
            continue
        if result.is_baseline and result.agent.partition(" (")[0] in ("oluct", result.reference):
            style, markers = {"color": "black"}, "os^vD"
        elif result.is_baseline:
            style, markers = {"color": "#777777", "markerfacecolor": "white"}, "osD^v<>"
        else:
            colour = _AGENT_COLOURS.get(result.name) or _MORE[zlib.crc32(result.name.encode()) % len(_MORE)]
            style, markers = {"color": colour}, "s^vDP<>X"
        alike = sum(other["color"] == style["color"] for other in styles.values())
        styles[result.agent] = {**style, "marker": markers[alike % len(markers)]}
    return styles


def legend(figure: Figure) -> None:
    """Name each labelled curve once, beside the figure."""
    drawn: list[Any] = [handle for axes in figure.axes for handle in [*axes.containers, *axes.lines]]
    handles = {handle.get_label(): handle for handle in drawn}
    names = [name for name in handles if not str(name).startswith("_")][:_MAX_LEGEND]
    figure.legend(
        [handles[name] for name in names], [str(name)[:60] for name in names], loc="outside right upper", frameon=False
    )


def against_misstep(group: Group, styles: Styles, stem: Path) -> None:
    """The paper's four panels. A baseline that ran at only some values of q is left to the other figure."""
    panels = [("score", group.score_name), ("score_ratio", f"{group.score_name.split()[0]} ÷ {group.reference}")]
    panels += [("calls", "model calls per episode"), ("seconds", "seconds per episode")]
    missteps = {result.misstep for result in group.results}
    with drawing(stem, (10, 6)) as figure:
        figure.suptitle(group.title[:120])
        for axes, (field, title) in zip(figure.subplots(2, 2).flat, panels, strict=True):
            shown: list[float] = []
            for agent, style in styles.items():
                rows = sorted(
                    (r for r in group.results if r.agent == agent and getattr(r, field)), key=lambda r: r.misstep or 0
                )
                if rows and not (rows[0].is_baseline and agent != rows[0].reference and len(rows) < len(missteps)):
                    values, margins = np.nan_to_num([getattr(row, field) for row in rows]).T
                    axes.errorbar(
                        [row.misstep or 0 for row in rows], values, margins, label=f" {agent}", ms=4, lw=1.2, **style
                    )
                    shown += values.tolist()
            if field == "score" and group.optimum:
                axes.plot(*zip(*sorted(group.optimum.items()), strict=True), "k_:", label="optimum")
            axes.set(xlabel="misstep probability q", ylabel=title)
            if shown and 0 < 10 * min(shown) < max(shown):
                log_scale(axes, "y")
        legend(figure)


def against_calls(group: Group, styles: Styles, stem: Path) -> None:
    """One panel for each q, or for six of them, those with the most agents first."""
    by_misstep: dict[Any, list[Result]] = {}
    for result in group.results:
        by_misstep.setdefault(result.misstep, []).append(result)
    most = max(map(len, by_misstep.values()))
    chosen = sorted((q for q in by_misstep if len(by_misstep[q]) == most), key=lambda q: q or 0)
    chosen = chosen[:: -(-len(chosen) // 6)]
    columns = min(len(chosen), 3)
    rows = -(-len(chosen) // columns)
    with drawing(stem, (10, 3.6 * rows)) as figure:
        figure.suptitle(group.title[:120])
        for place, misstep in enumerate(chosen, 1):
            axes, results = figure.add_subplot(rows, columns, place), by_misstep[misstep]
            if len(best := frontier((r for r in results if r.is_baseline), group.is_loss)) > 1:
                points = [r.calls.value for r in best], [r.score.value for r in best]
                axes.plot(*points, color="#999999", lw=1, label="baselines' frontier")
            for result in results:
                (calls, wide), (score, high) = np.nan_to_num([result.calls, result.score])
                axes.errorbar(
                    calls, score, high, wide, label=f" {result.agent}", ls="", elinewidth=1, **styles[result.agent]
                )
                if group.is_loss and result.truncated >= 0.005:
                    axes.annotate(
                        f"{result.truncated:.0%} cut", (calls, score), (5, 4), textcoords="offset points", size=7
                    )
            if misstep in group.optimum:
                axes.axhline(group.optimum[misstep], color="black", ls=":", label="optimum")
            axes.set(
                xlabel="model calls per episode",
                ylabel=group.score_name,
                title="" if misstep is None else f"q = {misstep:g}",
            )
            if min(result.calls.value for result in results) > 0:
                log_scale(axes, "x")
        legend(figure)
