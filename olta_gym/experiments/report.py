"""A study as one self-contained HTML page."""

import base64
import html
import re
from pathlib import Path

from olta_gym import files
from olta_gym.experiments import figures
from olta_gym.experiments.store import Store
from olta_gym.experiments.summary import Group, summarise

_MAX_DRAWN = 40  # groups
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>olta-gym: {name}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1c1f24; max-width: 1040px; margin: 2em auto; padding: 0 1em }}
img {{ width: 100% }}
h2 {{ margin-top: 2em; border-bottom: 1px solid #dadce0; overflow-wrap: anywhere }}
div {{ overflow-x: auto }}
table {{ border-collapse: collapse; width: 100%; font-size: 13px; font-variant-numeric: tabular-nums }}
th, td {{ padding: 2px 8px; text-align: right; white-space: nowrap }}
th:nth-child(2), td:nth-child(2) {{ text-align: left }}
tbody {{ border-top: 1px solid #dadce0 }}
.cut {{ color: #a64500 }}
</style>
<h1>{name}</h1>
<p>{count:,} episodes, study seed {seed}. Figures are means per episode with 95% intervals. Agents meet the same
env seeds, so each ratio to OLUCT is paired. An episode cut at the step limit counts as that limit: a loss marked
as <span class="cut">truncated</span> is too low. The baselines are OLUCT on any budget, and replanning at fixed
steps.</p>
{sections}
</html>
"""


def write_report(store: Store) -> Path:
    """Write report.html, and its figures into figures/."""
    groups, folder = summarise(store), store.folder / "figures"
    folder.mkdir(exist_ok=True)
    sections, stems, styles = [], set(), figures.agent_styles(groups)
    for number, group in enumerate(groups):
        sections.append(f"<h2>{html.escape(group.title)}</h2>")
        stem = re.sub(r"[^A-Za-z0-9.]+", "-", group.title).strip("-.")[:80] or "env"
        stem += f"-{number}" * (stem.lower() in stems)
        stems.add(stem.lower())
        if number < _MAX_DRAWN:
            if any(result.misstep is not None for result in group.results):
                figures.against_misstep(group, styles, folder / f"{stem}-misstep")
                sections.append(
                    _image(folder / f"{stem}-misstep.svg", "loss, relative loss, model calls and time against q")
                )
            figures.against_calls(group, styles, folder / f"{stem}-calls")
            sections.append(_image(folder / f"{stem}-calls.svg", "loss against model calls"))
        sections.append(_table(group))
    if (folder / "bounds.svg").is_file():
        sections += ["<h2>The bounds</h2>", _image(folder / "bounds.svg", "the bound and the measured failure rate")]
    count = sum(result.episodes for group in groups for result in group.results)
    name = html.escape(store.folder.resolve().name)
    path = store.folder / "report.html"
    page = _PAGE.format(name=name, count=count, seed=store.seed, sections="\n".join(sections))
    files.write_text(path, page, "report")
    return path


def _image(path: Path, description: str) -> str:
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{base64.b64encode(path.read_bytes()).decode()}">'


def _table(group: Group) -> str:
    headings = ["q", "agent", "episodes", group.score_name, "÷ OLUCT", "model calls", "÷ OLUCT", "replan rate", "ms"]
    lines = ["<div><table><tr>" + "".join(f"<th>{heading}" for heading in headings)]
    for misstep in sorted({result.misstep for result in group.results}, key=lambda q: q or 0):
        q = "" if misstep is None else f"{misstep:g}"
        lines.append("<tbody>")
        for result in (result for result in group.results if result.misstep == misstep):
            cut = f' <span class="cut">({100 * result.truncated:.3g}% truncated)</span>' if result.truncated else ""
            cells = [
                q,
                html.escape(result.agent),
                f"{result.episodes:,}",
                f"{result.score}{cut}",
                result.score_ratio or "",
            ]
            cells += [
                result.calls,
                result.calls_ratio or "",
                f"{result.replan_rate:.2f}",
                f"{1000 * result.seconds.value:,.2f}",
            ]
            lines.append("<tr>" + "".join(f"<td>{cell}" for cell in cells))
        if misstep in group.optimum:
            lines.append(f"<tr><td>{q}<td><i>optimum</i><td><td>{group.optimum[misstep]:.3f}")
    return "\n".join([*lines, "</table></div>"])
