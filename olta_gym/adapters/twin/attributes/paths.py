"""The names of places inside an env."""

import re
from typing import TypeAlias

import gymnasium as gym

from olta_gym.messages import checks

#: A root, and the labels that lead from it to an object, as in ("", ".sampler", "['rate']").
#: The root is "" for the bare env, the name of its class for a wrapper, and its own name for a variable.
Path: TypeAlias = tuple[str, ...]
#: The one label of all the items of a collection, unless that is a dict with keys of text.
ITEM = "[*]"
_LABEL = re.compile(r"""\.(?P<attribute>[^\W\d]\w*)|\[(?:\*|'(?P<single>[^']*)'|"(?P<double>[^"]*)")\]""")


def root_of(layer: gym.Env) -> Path:
    return (type(layer).__name__ if isinstance(layer, gym.Wrapper) else "",)


def label_of(key: object) -> str:
    """Return the label of a dict's entry."""
    return f"[{key!r}]" if type(key) is str else ITEM


def name_of(label: str) -> str:
    return label.rpartition(".")[2].strip("[']")


def spelled(path: Path) -> str:
    """Write a path as a user would. It names a collection in place of its items."""
    return "".join(without_items(path)).removeprefix(".")


def without_items(path: Path) -> Path:
    while path and path[-1] == ITEM:
        path = path[:-1]
    return path


def parse_labels(text: str) -> Path | None:
    """Split a text such as ".units[*].log" into its labels, or return None if it is not of that form."""
    matches = list(_LABEL.finditer(text))
    if "".join(match[0] for match in matches) != text:
        return None
    keys = [match["single"] if match["double"] is None else match["double"] for match in matches]
    return tuple(match[0] if key is None else label_of(key) for match, key in zip(matches, keys, strict=True))


def checked_names(declared: object) -> tuple[str, ...]:
    """Return the user's `bookkeeping=` as a tuple of names."""
    names = [declared] if isinstance(declared, str) else declared
    if not isinstance(names, list | tuple | set | frozenset) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'bookkeeping must be a list of names, such as ["total"], got {checks.brief(declared)}')
    for name in names:
        if not parse_labels(f".{name}"):
            raise ValueError(
                f"bookkeeping takes names such as total, sim.history, stats['best'] or units[*].log, got {name!r}"
            )
    return tuple(sorted(set(names)))


def is_within(path: Path, places: set[Path]) -> bool:
    return any(path[:length] in places for length in range(1, len(path) + 1))
