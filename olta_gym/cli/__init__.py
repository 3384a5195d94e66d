"""The `olta` command. Each subcommand imports what it needs when it runs, so that `--help` is quick."""

import contextlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence

import gymnasium as gym
import typer

import olta_gym
from olta_gym.cli import benchmark, checking, demonstration, maps, playing, studies
from olta_gym.messages.blame import in_one_line, place_in_users_code
from olta_gym.system import interrupts

app = typer.Typer(
    help="Plan online in Gymnasium environments, and reuse the plan while it can be trusted.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (playing.run, playing.replay, playing.play, demonstration.demo):
    app.command()(_command)
for _command in (studies.sweep, studies.report, studies.reproduce, studies.tune, studies.bounds):  # type: ignore[assignment]
    app.command()(_command)
app.command()(benchmark.bench)
app.command()(checking.check)
app.command("map")(maps.map_command)


@app.callback(invoke_without_command=True)
def _start(context: typer.Context, version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version or context.invoked_subcommand is None:
        print(olta_gym.__version__ if version else context.get_help())
        raise typer.Exit


def _terminate(*_: object) -> None:
    """SIGTERM is to leave things as tidy as Ctrl-C does."""
    raise KeyboardInterrupt


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"olta: warning: {message}", file=sys.stderr)


def main(args: Sequence[str] | None = None) -> int:
    """Bad input ends in one line on standard error. Set OLTA_TRACEBACK=1 to see where it came from."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = _show_warning
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, _terminate))
        if os.getcwd() not in sys.path:  # for myenv:Shop-v0. It comes last, so that it hides no package.
            sys.path.append(os.getcwd())
        return _run(args)


def _run(args: Sequence[str] | None) -> int:
    try:
        with interrupts.Guard():
            status = app(args, prog_name="olta", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except Exception as error:
        message = _explained(error)
        if message is None or os.environ.get("OLTA_TRACEBACK"):
            raise
        print(f"olta: {message}", file=sys.stderr)
        return 1 if isinstance(error, OSError | RuntimeError | MemoryError) else 2
    if status == 130:
        print("olta: interrupted", file=sys.stderr)
    return status or 0


def _as_a_setting(error: Exception) -> str | None:
    """Where an unknown flag is a keyword of the agent or of an env, and the command takes those."""
    from olta_gym.experiments.names import AGENT_KEYWORDS

    if type(error).__name__ != "NoSuchOption" or not (context := vars(error).get("ctx")):
        return None
    flag, flags = vars(error)["option_name"], {one for option in context.command.params for one in option.opts}
    name = flag.lstrip("-").replace("-", "_")
    if name in AGENT_KEYWORDS and "-a" in flags:
        return f"there is no option {flag}; give a setting of the agent as -a {name}=VALUE"
    if "-e" in flags and (name == "max_episode_steps" or not vars(error).get("possibilities")):
        return f"there is no option {flag}; if it is a keyword of the env, write -e {name}=VALUE"
    return None


def _explained(error: Exception) -> str | None:
    if hasattr(error, "format_message"):  # Typer's complaints about the arguments
        return _as_a_setting(error) or error.format_message()
    if isinstance(error, MemoryError):
        return f"out of memory: {error}".rstrip(": ")
    if place_in_users_code(error):
        return f"{in_one_line(error)} (OLTA_TRACEBACK=1 shows more)"
    if isinstance(error, ValueError | TypeError | OSError | RuntimeError | ImportError | gym.error.Error):
        return str(error)
    return None
