"""Reading maps: TOML for shapes, and text grids with or without a header."""

import functools
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from olta_gym import checks, files
from olta_gym.envs.maps.layouts import MAX_SIDE, TOML_VERSION, GridMap, MapError, ShapeMap
from olta_gym.envs.maps.waypoints import MAX_WAYPOINTS

_MAX_TOML_CHARACTERS = 2 * 2**20
_WALLS, _FREE = "@TEOW", ".GSC"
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
    file = files.TomlFile(path, text, TOML_VERSION)
    for key in file.table:
        with file.blame(key):
            checks.choice("key", key, _SHAPE_KEYS)
    if "size" not in file.table:
        raise ValueError(f"{path}: the map has no size; add size = [width, height]")
    given = {key: value for key, value in [("start", start), ("waypoints", waypoints)] if value is not None}
    try:
        return ShapeMap(**{"start": None, "waypoints": None, **file.table, **given}, name=path.name)
    except MapError as error:
        place = file.where(error.part) if error.part and error.part not in given else path
        raise ValueError(f"{place}: {error}") from None


def _parse_grid(text: str, path: Path, start: Any, waypoints: Any) -> GridMap:
    skipped = text.count("\n", 0, len(text) - len(text.lstrip()))
    lines = [line.rstrip() for line in text.rstrip().split("\n", skipped)[-1].split("\n", MAX_SIDE + 16)]
    header, first = _read_header(lines, path, skipped)
    rows, offset = lines[first:], skipped + first + 1
    _check_rows(rows, header, path, offset)
    marks = np.frombuffer("".join(rows).encode(), np.uint8).reshape(len(rows), -1)

    def line_of(cell: tuple[int, int]) -> str:
        return f"{path}, line {offset + len(rows) - 1 - cell[1]}"

    def cells(mark: str, most: int) -> list[tuple[int, int]]:
        found = np.flatnonzero(marks == ord(mark))[:most].tolist()
        return [(place % marks.shape[1], len(rows) - 1 - place // marks.shape[1]) for place in found]

    starts = cells("S", 2)
    if start is None and len(starts) > 1:
        raise ValueError(f"{line_of(starts[1])}: several S mark swamp, so the map has no start; give start=")
    marked = cells("C", MAX_WAYPOINTS + 1)
    if waypoints is None and len(marked) > MAX_WAYPOINTS:
        raise ValueError(f"{line_of(marked[-1])}: a map has at most {MAX_WAYPOINTS} waypoints")
    walls = np.isin(marks, list(_WALLS.encode()))[::-1].T
    try:
        return GridMap(
            walls,
            starts[0] if start is None and starts else start,
            marked if waypoints is None else waypoints,
            name=path.name,
        )
    except MapError as error:
        raise ValueError(f"{line_of(error.cell) if error.cell else path}: {error}") from None


def _read_header(lines: list[str], path: Path, skipped: int) -> tuple[dict[str, tuple[int, str]], int]:
    """The header's sizes with the places that state them, and the index of the grid's first row."""
    sizes: dict[str, tuple[int, str]] = {}
    if not re.match(r"\s*([a-z]+\s+\w|map$)", lines[0], re.I):
        return sizes, 0
    for index, line in enumerate(lines[:16]):
        place = f"{path}, line {skipped + index + 1}"
        key, *values = line.lower().split() or [""]
        if key == "map" and not values:
            return sizes, next((row for row in range(index + 1, len(lines)) if lines[row]), len(lines))
        if key in sizes:
            raise ValueError(f"{place}: the header gives its {key} twice")
        if key in ("height", "width"):
            if len(values) != 1 or not re.fullmatch("[0-9]{1,9}", values[0]) or not 1 <= int(values[0]) <= MAX_SIDE:
                raise ValueError(f"{place}: {key} must be from 1 to {MAX_SIDE:,}, got {checks.brief(' '.join(values))}")
            sizes[key] = int(values[0]), place
        elif key not in ("type", ""):
            raise ValueError(f"{place}: {checks.unknown('header key', key, ['type', 'height', 'width', 'map'])}")
    raise ValueError(f"{path}: the header does not end with the line 'map'")


def _check_rows(rows: list[str], header: dict[str, tuple[int, str]], path: Path, offset: int) -> None:
    if not any(rows):
        raise ValueError(f"{path}: the file holds no grid")
    if max(len(rows), len(rows[0])) > MAX_SIDE:
        line = offset + (MAX_SIDE if len(rows) > MAX_SIDE else 0)
        raise ValueError(f"{path}, line {line}: the grid is larger than the limit of {MAX_SIDE:,} cells a side")
    stated = header.get("width", (0,))[0]
    width = stated if any(len(row) == stated for row in rows) and stated else len(rows[0])
    for line, row in enumerate(rows, offset):
        if strange := re.search(f"[^{_WALLS}{_FREE}]", row):
            raise ValueError(
                f"{path}, line {line}: unknown character {strange[0]!r} in column {strange.start() + 1}; "
                f"walls are {' '.join(_WALLS)}, free cells . and G, the start S and waypoints C"
            )
        if len(row) != width:
            raise ValueError(f"{path}, line {line}: ragged rows: this one has {len(row)} cells, not {width}")
    for key, found in [("height", len(rows)), ("width", width)]:
        if key in header and header[key][0] != found:
            raise ValueError(f"{header[key][1]}: the header gives {key} {header[key][0]}, but the grid's is {found}")
