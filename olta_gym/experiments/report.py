"""A study as one self-contained HTML page."""

import base64
import html
import itertools
import re
from pathlib import Path

from olta_gym.experiments import figures
from olta_gym.experiments.store import Store
from olta_gym.experiments.summary import Group, as_table, summarise
from olta_gym.system import files

_MAX_DRAWN = 40  # groups
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>olta-gym: {name}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1c1f24; max-width: 1040px; margin: 2em auto; padding: 0 1em }}
img {{ width: 100%; margin-top: 1em }}
h2 {{ margin-top: 2em; border-bottom: 1px solid #dadce0; overflow-wrap: anywhere }}
div {{ overflow-x: auto }}
table {{ border-collapse: collapse; width: 100%; font-size: 13px; font-variant-numeric: tabular-nums }}
th, td {{ padding: 2px 8px; text-align: right; white-space: nowrap }}
.name {{ text-align: left }}
tbody {{ border-top: 1px solid #dadce0 }}
.cut {{ color: #a64500 }}
{style}</style>
<h1>{name}</h1>
{body}
</html>
"""
_INTRODUCTION = """<p>{count:,} episodes, study seed {seed}. Figures are means per episode with 95% intervals. Agents
meet the same env seeds, so each difference and each ratio is paired. Unless the study names another reference, they are
to an agent that searches anew at every step. A model call is one simulated step, and a free decision makes none. The
baselines are such a search on any budget, and replanning at fixed steps.</p>"""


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
                    inline_image(folder / f"{stem}-misstep.svg", "loss, relative loss, model calls and time against q")
                )
            figures.against_calls(group, styles, folder / f"{stem}-calls")
            sections.append(inline_image(folder / f"{stem}-calls.svg", f"{group.score_name} against model calls"))
        sections.append(_table(group))
    if (folder / "bounds.svg").is_file():
        sections += [
            "<h2>The bounds</h2>",
            inline_image(folder / "bounds.svg", "the bound and the measured failure rate"),
        ]
    count = sum(result.episodes for group in groups for result in group.results)
    return write_page(store.folder, [_INTRODUCTION.format(count=count, seed=store.seed), *sections])


def write_page(folder: Path, sections: list[str], style: str = "") -> Path:
    """Write the folder's report.html from pieces of HTML, with any further CSS."""
    path = folder / "report.html"
    page = _PAGE.format(name=html.escape(folder.resolve().name), style=style, body="\n".join(sections))
    files.write_text(path, page, "report")
    return path


def inline_image(path: Path, description: str) -> str:
    """Return the HTML that shows an SVG file from within the page."""
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{base64.b64encode(path.read_bytes()).decode()}">'


def _table(group: Group) -> str:
    headings, *rows = as_table(group)
    styles = [{"agent": ' class="name"', "at the step limit": ' class="cut"'}.get(heading, "") for heading in headings]

    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(
            f"<{tag}{style}>{html.escape(cell)}" for style, cell in zip(styles, cells, strict=False)
        )

    lines = ["<div><table>" + line("th", headings)]
    for q, alike in itertools.groupby(rows, lambda row: row[0] if headings[0] == "q" else ""):
        lines += ["<tbody>", *(line("td", row) for row in alike)]
        best = [steps for misstep, steps in group.optimum.items() if q and f"{misstep:g}" == q]
        lines += [line("td", [q, "the optimum", "", f"{steps:.3f}"]) for steps in best]
    lines.append("</table></div>")
    if group.note:
        lines.append(f"<p>{group.note}</p>")
    if "at the step limit" in headings:
        lines.append('<p class="cut">A cut episode counts as its step limit, so those losses are too low.</p>')
    return "\n".join(lines)
