"""Reading maps: TOML for shapes, and text grids with or without a header."""

import difflib
import functools
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from olta_gym.envs.maps.ambiguity import FREE, WALLS, Line, check_lines
from olta_gym.envs.maps.layouts import MAX_SIDE, TOML_VERSION, GridMap, MapError, ShapeMap
from olta_gym.envs.maps.waypoints import MAX_WAYPOINTS
from olta_gym.messages import checks
from olta_gym.system import files

_MAX_TOML_CHARACTERS = 2 * 2**20
_MAX_OTHER_LINES = 2000  # of the header and of comments
_COMMENT = re.compile(rf"\s*#.*[^{WALLS}{FREE}\s]")
_HEADER_LINE = re.compile(r"\s*(type\s+\S+|(height|width)\b.*|map)\s*$", re.I)
_SHAPE_KEYS = ["size", "start", "waypoints", "rectangles", "circles", "waypoint_radius", "heading"]


def load_map(path: str | os.PathLike[str], *, start: Any = None, waypoints: Any = None) -> GridMap | ShapeMap:
    """Read and check a map file. `start` and `waypoints` replace the file's own."""
    path = Path(path).expanduser()
    return parse_map(files.read_text(path, files.MAX_MAP_BYTES), path, start, waypoints)


def parse_map(text: str, path: Path, start: Any = None, waypoints: Any = None) -> GridMap | ShapeMap:
    is_toml = path.suffix.lower() == ".toml" or re.search(r"^\s*size\s*=", text[:10_000], re.I | re.M)
    return (_parse_shapes if is_toml else _parse_grid)(text, path, start, waypoints)


def as_map(source: Any, packaged: str, start: Any, waypoints: Any) -> GridMap | ShapeMap:
    """What an env's `map`, `start` and `waypoints` keywords stand for."""
    if isinstance(source, str | os.PathLike):
        return load_map(source, start=start, waypoints=waypoints)
    if source is None:
        source = _packaged(packaged)
    if not isinstance(source, GridMap | ShapeMap):
        raise TypeError(f"map must be a path, a GridMap or a ShapeMap, got {checks.brief(source)}")
    if start is None and waypoints is None:
        return source
    waypoints = source.waypoints if waypoints is None else waypoints
    return parse_map(source.text(), Path(source.name), start, waypoints)


@functools.cache
def _packaged(name: str) -> GridMap | ShapeMap:
    return load_map(Path(__file__).parent.parent / "data" / name)


def _parse_shapes(text: str, path: Path, start: Any, waypoints: Any) -> ShapeMap:
    if len(text) > _MAX_TOML_CHARACTERS:
        raise ValueError(f"{path}: the file is larger than the limit of 2 MiB for a map of shapes")
    file = files.TomlFile(path, text, TOML_VERSION, _SHAPE_KEYS)
    if "size" not in file.table:
        raise ValueError(f"{path}: the map has no size; add size = [width, height]")
    given = {key: value for key, value in [("start", start), ("waypoints", waypoints)] if value is not None}
    try:
        return ShapeMap(**{"start": None, "waypoints": None, **file.table, **given}, name=path.name)
    except MapError as error:
        place = file.where(error.part) if error.part and error.part not in given else path
        raise ValueError(f"{place}: {error}") from None


def _parse_grid(text: str, path: Path, start: Any, waypoints: Any) -> GridMap:
    lines, prose = _numbered_lines(text)
    header, first = _read_header(lines, path)
    numbers, rows = [number for number, _ in lines[first:]], _as_typed([line for _, line in lines[first:]])
    if "height" not in header or header["height"][0] != len(rows):
        check_lines(lines[first:], [one for one in prose if not first or one[0] > lines[first - 1][0]], path)
    _check_rows(rows, header, path, numbers)
    marks = np.frombuffer("".join(rows).encode(), np.uint8).reshape(len(rows), -1)

    def line_of(cell: tuple[int, int]) -> str:
        return f"{path}, line {numbers[len(rows) - 1 - cell[1]]}"

    def cells(mark: str, most: int) -> list[tuple[int, int]]:
        found = np.flatnonzero(marks == ord(mark))[:most].tolist()
        return [(place % marks.shape[1], len(rows) - 1 - place // marks.shape[1]) for place in found]

    starts = cells("S", 2)
    if start is None and len(starts) > 1:
        raise ValueError(f"{line_of(starts[1])}: several S mark swamp, so the map has no start; give start=")
    marked = cells("C", MAX_WAYPOINTS + 1)
    if waypoints is None and len(marked) > MAX_WAYPOINTS:
        raise ValueError(f"{line_of(marked[-1])}: a map has at most {MAX_WAYPOINTS} waypoints")
    walls = np.isin(marks, list(WALLS.encode()))[::-1].T
    try:
        return GridMap(
            walls,
            starts[0] if start is None and starts else start,
            marked if waypoints is None else waypoints,
            name=path.name,
        )
    except MapError as error:
        raise ValueError(f"{line_of(error.cell) if error.cell else path}: {error}") from None


def _numbered_lines(text: str) -> tuple[list[Line], list[Line]]:
    """Those of the header and the grid; and the comments and the title."""
    skipped = text.count("\n", 0, len(text) - len(text.lstrip()))
    pieces = text.rstrip().split("\n", skipped)[-1].split("\n", MAX_SIDE + _MAX_OTHER_LINES)
    lines = [(number, line) for number, line in enumerate(pieces, skipped + 1) if not _COMMENT.match(line)]
    first = next((at for at, (_, line) in enumerate(lines) if line.strip() and not _is_title(line)), 0)
    last = next((at for at in range(len(lines), 0, -1) if lines[at - 1][1].strip()), 0)
    kept = {number for number, _ in lines[first:last]}
    return lines[first:last], [one for one in enumerate(pieces, skipped + 1) if one[1].strip() and one[0] not in kept]


def _is_title(line: str) -> bool:
    """A row with a slip in it, or a misspelt line of the header, must not pass for one."""
    if _HEADER_LINE.match(line) or (re.fullmatch(r"\s*[a-z]+\s+[0-9]+\s*", line, re.I) and _is_near_a_key(line)):
        return False
    others = re.sub(f"[{WALLS}{FREE}\\s]", "", line)
    return len(set(others.lower())) >= 3 and 2 * len(others) > len("".join(line.split()))


def _is_near_a_key(line: str) -> bool:
    return bool(difflib.get_close_matches(line.split()[0].lower(), ["height", "width"]))


def _as_typed(rows: list[str]) -> list[str]:
    """Where walls are drawn with #, a space is floor. Editors drop the spaces that end a line."""
    if not any("#" in row for row in rows):
        return [row.rstrip() for row in rows]
    indent = min(len(row) - len(row.lstrip(" ")) for row in rows if row.strip())
    width = max(len(row.rstrip()) for row in rows)
    rows = [row[:width] if row.endswith("#") or not row else row[:width].ljust(width) for row in rows]
    return [row[indent:].replace(" ", ".") for row in rows]


def _read_header(lines: list[Line], path: Path) -> tuple[dict[str, tuple[int, str]], int]:
    """The header's sizes with the places that state them, and the index of the grid's first row."""
    sizes: dict[str, tuple[int, str]] = {}
    if not lines or not re.match(r"\s*([a-z]{2,}\s+\w|map\s*$)", lines[0][1], re.I):
        return sizes, 0
    for index, (number, line) in enumerate(lines[:16]):
        place = f"{path}, line {number}"
        key, *values = line.lower().split() or [""]
        if key == "map" and not values:
            return sizes, next((row for row in range(index + 1, len(lines)) if lines[row][1].strip()), len(lines))
        if key in sizes:
            raise ValueError(f"{place}: the header gives its {key} twice")
        if key in ("height", "width"):
            if len(values) != 1 or not re.fullmatch("[0-9]{1,9}", values[0]) or not 1 <= int(values[0]) <= MAX_SIDE:
                raise ValueError(f"{place}: {key} must be from 1 to {MAX_SIDE:,}, got {checks.brief(' '.join(values))}")
            sizes[key] = int(values[0]), place
        elif key not in ("type", ""):
            words = checks.unknown("header key", key, ["type", "height", "width", "map"])
            raise ValueError(f"{place}: {words}" + ("" if index else ". Write a title as a comment: '# Title'"))
    raise ValueError(f"{path}: the header does not end with the line 'map'")


def _check_rows(rows: list[str], header: dict[str, tuple[int, str]], path: Path, numbers: list[int]) -> None:
    if not any(rows):
        raise ValueError(f"{path}: the file holds no grid")
    if max(len(rows), len(rows[0])) > MAX_SIDE:
        line = numbers[MAX_SIDE if len(rows) > MAX_SIDE else 0]
        raise ValueError(f"{path}, line {line}: the grid is larger than the limit of {MAX_SIDE:,} cells a side")
    stated = header.get("width", (0,))[0]
    width = stated if any(len(row) == stated for row in rows) and stated else len(rows[0])
    for line, row in zip(numbers, rows, strict=True):
        if strange := re.search(f"[^{WALLS}{FREE}]", row):
            raise ValueError(
                f"{path}, line {line}: unknown character {strange[0]!r} in column {strange.start() + 1}; "
                f"walls are {' '.join(WALLS)}, free cells . and G, the start S and waypoints C"
                + (", all in capitals" if strange[0].upper() in WALLS + FREE else "")
            )
        if len(row) != width:
            raise ValueError(f"{path}, line {line}: ragged rows: this one has {len(row)} cells, not {width}")
    for key, found in [("height", len(rows)), ("width", width)]:
        if key in header and header[key][0] != found:
            raise ValueError(f"{header[key][1]}: the header gives {key} {header[key][0]}, but the grid's is {found}")
