"""The `olta` command. Each subcommand imports what it needs when it runs, so that `--help` is quick."""

import os
import sys
from collections.abc import Sequence

import gymnasium as gym
import typer

import olta_gym
from olta_gym.cli import maps, playing, studies

app = typer.Typer(
    help="Plan online in Gymnasium environments, and reuse the search tree while it can be trusted.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (playing.run, playing.replay, playing.play, playing.demo):
    app.command()(_command)
for _command in (studies.sweep, studies.report, studies.reproduce, studies.tune, studies.bounds):  # type: ignore[assignment]
    app.command()(_command)
app.command("map")(maps.map_command)


@app.callback(invoke_without_command=True)
def _start(context: typer.Context, version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version or context.invoked_subcommand is None:
        print(olta_gym.__version__ if version else context.get_help())
        raise typer.Exit


def main(args: Sequence[str] | None = None) -> int:
    """Bad input ends in one line on standard error. Set OLTA_TRACEBACK=1 to see where it came from."""
    try:
        status = app(args, prog_name="olta", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except Exception as error:
        if hasattr(error, "format_message"):  # Typer's complaints about the arguments
            message = error.format_message()
        elif isinstance(error, ValueError | TypeError | OSError | RuntimeError | ImportError | gym.error.Error):
            message = str(error)
        elif isinstance(error, MemoryError):
            message = f"out of memory: {error}".rstrip(": ")
        else:
            raise
        if os.environ.get("OLTA_TRACEBACK"):
            raise
        print(f"olta: {message}", file=sys.stderr)
        return 1 if isinstance(error, OSError | RuntimeError | MemoryError) else 2
    if status == 130:
        print("olta: interrupted", file=sys.stderr)
    return status or 0
