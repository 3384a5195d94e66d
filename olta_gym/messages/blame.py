"""Where in a user's own code an error or a warning came from."""

import re
import site
import sys
import sysconfig
import traceback
import warnings
from pathlib import Path


def warn(text: str) -> None:
    """At the line that called into this package, however deep the cause lies."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("olta_gym", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


def place_in_users_code(error: BaseException, may_be_the_script: bool = False) -> str | None:
    """The innermost place outside Python's library and installed packages, as in "myenv.py, line 3".

    It is read from the text of the traceback, which also holds the causes, and what a worker process noted.
    """
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")]
    folders += [site.getusersitepackages(), str(Path(__file__).parent.parent)]
    others = [Path(one).resolve() for one in folders]
    story = "".join(traceback.format_exception(error))
    for name, line in reversed(re.findall(r'^ *File "([^<].*)", line (\d+)', story, re.M)):
        path = Path(name).resolve()
        if path.is_file() and (may_be_the_script or name != sys.argv[0]) and not any(map(path.is_relative_to, others)):
            return f"{path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path}, line {line}"
    return None


def in_one_line(error: BaseException) -> str:
    """Its kind and its message, after its place if that is in the user's code."""
    place, words = place_in_users_code(error), " ".join(f"{type(error).__name__}: {error}".split())
    return f"{place}: {words}" if place else words
