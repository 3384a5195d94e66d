"""Settings of Sphinx, for `make docs`."""

import contextlib
import inspect
import io

import typer
from sphinx.util.inspect import stringify_signature

import olta_gym
from olta_gym import cli
from olta_gym.agents.agent import Agent

project, author, release = "olta-gym", "The olta-gym developers", olta_gym.__version__
copyright = f"2026, {author}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["tables.css"]
html_js_files = ["tables.js"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints, autodoc_member_order = "none", "bysource"
toc_object_entries_show_parents = "hide"


def agents_signature(app, what, name, documented, options, signature, returned):
    """Sphinx would take that of `__new__`, which only looks for a vector env."""
    if what == "class" and issubclass(documented, Agent):
        whole = inspect.signature(documented.__init__)
        shown = whole.replace(parameters=list(whole.parameters.values())[1:])
        return stringify_signature(shown, show_annotation=False, show_return_annotation=False), None
    return None


def add_the_commands_help(app, page, source):
    """Put what each command's `--help` prints in the place of `<!-- help -->`."""
    if "<!-- help -->" not in source[0]:
        return
    sections = []
    for name in typer.main.get_command(cli.app).commands:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            cli.main([name, "--help"])
        sections.append(f"## `olta {name}`\n\n```text\n{printed.getvalue()}```")
    source[0] = source[0].replace("<!-- help -->", "\n\n".join(sections))


def setup(app):
    app.connect("source-read", add_the_commands_help)
    app.connect("autodoc-process-signature", agents_signature)
