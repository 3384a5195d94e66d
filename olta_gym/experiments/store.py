"""A study's folder: its SQLite file of finished episodes, and the CSV made from it."""

import contextlib
import csv
import json
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import olta_gym
from olta_gym.system import files

FORMAT_VERSION = 2
FILE = "results.sqlite"
MEASURES = ["steps", "return", "model_calls", "replans", "seconds", "truncated"]
_SCHEMA = """
CREATE TABLE study (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE cells (
    id INTEGER PRIMARY KEY, env TEXT, env_settings TEXT, agent TEXT, agent_settings TEXT,
    package_version TEXT, optimum REAL, UNIQUE (env, env_settings, agent, agent_settings));
CREATE TABLE episodes (
    cell INTEGER, episode INTEGER, steps INTEGER, return REAL, model_calls INTEGER, replans INTEGER,
    seconds REAL, truncated INTEGER, seed INTEGER, PRIMARY KEY (cell, episode)) WITHOUT ROWID;
"""
_TO_VERSION_2 = """
ALTER TABLE cells ADD COLUMN planner TEXT;
ALTER TABLE episodes ADD COLUMN free_decisions INTEGER;
UPDATE study SET value = 2 WHERE name = 'format_version';
"""
_PAGE = 10_000
_TABLE = "table of episodes"


class OtherCommand(ValueError):
    """A folder holds a sweep where a benchmark was expected, or the reverse."""


class StoredCell(NamedTuple):
    id: int
    env: str
    env_settings: dict[str, Any]
    agent: str
    agent_settings: dict[str, Any]
    optimum: float | None
    planner: str | None


class Store:
    """Give a `seed` to write, which creates the study or checks that it is the same one."""

    #: The command that writes such a folder.
    command = "sweep"
    #: The columns of numbers that this kind of study adds to each episode.
    extra_measures: tuple[str, ...] = ()
    #: The settings that may take other values than the stored ones have.
    free_axes = {"misstep"}

    def __init__(self, folder: Path, seed: int | None = None) -> None:
        self.folder = folder
        self._closers = contextlib.ExitStack()
        try:
            self._open(seed)
        except BaseException as error:
            self.__exit__(None, error, None)
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._closers.close()
        if isinstance(error, sqlite3.OperationalError) and "no such" not in str(error):
            raise OSError(f"{self.folder / FILE}: {error}; what was saved is kept, so run again to resume") from None
        if isinstance(error, sqlite3.DatabaseError):
            raise ValueError(f"{self.folder / FILE} is damaged or is not a study's results ({error})") from None

    def _connect(self, name: str, timeout: float) -> sqlite3.Connection:
        connection = sqlite3.connect(self.folder / name, timeout=timeout)
        return self._closers.enter_context(contextlib.closing(connection))

    def _open(self, seed: int | None) -> None:
        if seed is None and not (self.folder / FILE).is_file():
            raise ValueError(f"{self.folder} holds no study: there is no {FILE} in it")
        if seed is not None:
            if self.folder.is_file():
                raise ValueError(f"{self.folder} is a file, and a study needs a folder")
            self.folder.mkdir(parents=True, exist_ok=True)
            if (self.folder / FILE).is_file() and not (self.folder / FILE).stat().st_mode & 0o222:
                raise ValueError(f"cannot write {self.folder / FILE}: it is read-only")
            files.check_writable(self.folder / "episodes.csv", _TABLE)
            self._lock()
        self.db = self._connect(FILE, 120)
        if seed is not None and not self.db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            self._create(seed)
        #: The table `study`, by name.
        self.facts = study = dict(self.db.execute("SELECT name, value FROM study"))
        if study.get("format_version") not in ("1", "2"):
            raise ValueError(
                f"{self.folder} has format version {study.get('format_version')}, and this olta-gym reads "
                f"{FORMAT_VERSION}; upgrade it"
            )
        self.seed, self._is_first_format = int(study["seed"]), study["format_version"] == "1"
        if (command := study.get("command", "sweep")) != self.command:
            raise OtherCommand(
                f"{self.folder} holds the results of olta {command}, and not of olta {self.command}; use another folder"
            )
        if seed not in (None, self.seed):
            raise self._conflict("seed", [self.seed], [seed])

    def first_facts(self) -> dict[str, str]:
        """Return what a new study notes about itself, beside its format and its seed."""
        return {"package_version": olta_gym.__version__}

    def _create(self, seed: int) -> None:
        with self.db:  # one transaction, so that a kill leaves no half-made study
            self.db.executescript(f"BEGIN; {_SCHEMA} {_TO_VERSION_2}")
            for name in self.extra_measures:
                self.db.execute(f"ALTER TABLE episodes ADD COLUMN {name} REAL")
            facts = {"format_version": str(FORMAT_VERSION), "seed": str(seed), **self.first_facts()}
            self.db.executemany("INSERT INTO study VALUES (?, ?)", facts.items())

    def set_reference(self, agent: str) -> None:
        """Remember the agent that reports compare the others with."""
        with self.db:
            self.db.execute("INSERT OR REPLACE INTO study VALUES ('reference', ?)", (agent,))
        self.facts["reference"] = agent

    def column(self, name: str) -> str:
        """For a query, one that version 2 added. A file of version 1 is changed only when episodes are added to it."""
        return "NULL" if self._is_first_format else name

    def _lock(self) -> None:
        """The system frees an SQLite lock however its process ends, on every platform."""
        try:
            lock = self._connect(".lock", 0)
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if "locked" not in str(error):
                raise
            raise ValueError(f"another sweep is writing to {self.folder}; wait for it, or use another folder") from None

    def _conflict(self, name: str, theirs: Iterable[Any], ours: Iterable[Any]) -> ValueError:
        was, now = (", ".join(sorted(map(str, values))) for values in (theirs, ours))
        return ValueError(
            f"{self.folder} holds a study with {name} = {was}, and this one has {now}; use another folder"
        )

    def cells(self) -> list[StoredCell]:
        columns = f"id, env, env_settings, agent, agent_settings, optimum, {self.column('planner')}"
        rows = self.db.execute(f"SELECT {columns} FROM cells ORDER BY id")
        return [
            StoredCell(id_, env, json.loads(a), agent, json.loads(b), *rest) for id_, env, a, agent, b, *rest in rows
        ]

    def register(self, keys: list[tuple[str, str, str, str]]) -> list[int]:
        """The cells' ids. An axis may grow, but a setting that shares no value with the stored ones conflicts."""
        stored = self.db.execute("SELECT env, env_settings, agent, agent_settings FROM cells").fetchall()
        for column in (0, 2):
            for owner in {key[column] for key in keys} & {key[column] for key in stored}:
                old, new = ([json.loads(k[column + 1]) for k in ks if k[column] == owner] for ks in (stored, keys))
                for name in sorted({name for settings in old + new for name in settings} - self.free_axes):
                    theirs, ours = ({str(one.get(name, "its default")) for one in side} for side in (old, new))
                    if not theirs & ours:
                        raise self._conflict(name, theirs, ours)
        with self.db:
            rows = [(*key, olta_gym.__version__) for key in keys]
            columns = "env, env_settings, agent, agent_settings, package_version"
            self.db.executemany(f"INSERT OR IGNORE INTO cells ({columns}) VALUES (?, ?, ?, ?, ?)", rows)
            unplayed = "NOT EXISTS (SELECT 1 FROM episodes WHERE cell = id)"
            self.db.execute(f"UPDATE cells SET package_version = ? WHERE {unplayed}", (olta_gym.__version__,))
        ids = {
            row[1:]: row[0] for row in self.db.execute("SELECT id, env, env_settings, agent, agent_settings FROM cells")
        }
        return [ids[key] for key in keys]

    def played_by(self, key: tuple[str, str, str, str]) -> tuple[int, str] | None:
        """If a cell has episodes, its id and the version of the package that played them."""
        query = """SELECT id, package_version FROM cells WHERE (env, env_settings, agent, agent_settings) = (?, ?, ?, ?)
            AND EXISTS (SELECT 1 FROM episodes WHERE cell = id)"""
        return self.db.execute(query, key).fetchone()

    def set_optimum(self, cell: int, steps: float) -> None:
        with self.db:
            self.db.execute("UPDATE cells SET optimum = ? WHERE id = ?", (steps, cell))

    def finished(self, cell: int, count: int) -> int:
        query = "SELECT count(*) FROM episodes WHERE cell = ? AND episode < ?"
        return self.db.execute(query, (cell, count)).fetchone()[0]

    def missing(self, cell: int, count: int) -> Iterator[int]:
        query = "SELECT episode FROM episodes WHERE cell = ? AND episode >= ? AND episode < ?"
        for start in range(0, count, _PAGE):
            done = {row[0] for row in self.db.execute(query, (cell, start, start + _PAGE))}
            yield from (episode for episode in range(start, min(start + _PAGE, count)) if episode not in done)

    def add(self, cell: int, rows: list[tuple[Any, ...]], planner: str | None = None) -> None:
        """A row is an episode's number, the `MEASURES`, its free decisions, any `extra_measures` and its seed."""
        if self._is_first_format:
            self.db.executescript(f"BEGIN; {_TO_VERSION_2} COMMIT;")
            self._is_first_format = False
        with self.db:
            columns = ["episode", *MEASURES, "free_decisions", *self.extra_measures, "seed"]
            places = ", ".join("?" * len(columns))
            self.db.executemany(f"INSERT INTO episodes (cell, {', '.join(columns)}) VALUES ({cell:d}, {places})", rows)
            self.db.execute("UPDATE cells SET planner = ? WHERE id = ? AND planner IS NULL", (planner, cell))

    def export(self) -> Path:
        """Write episodes.csv: a row for each episode, and a column for each setting."""
        cells = sorted(
            self.cells(), key=lambda cell: (cell.env, cell.agent, repr(cell.agent_settings), repr(cell.env_settings))
        )
        env_names = sorted({name for cell in cells for name in cell.env_settings} - {"misstep"})
        agent_names = sorted({name for cell in cells for name in cell.agent_settings})
        taken = {"env", "agent", "episode", "seed", "free_decisions", *MEASURES, *self.extra_measures}
        header = ["env", "agent", "misstep", "episode", *MEASURES, "seed"]
        header += [f"env_{name}" if name in taken else name for name in env_names]
        header += [f"agent_{name}" if name in {*taken, *env_names} else name for name in agent_names]
        path = self.folder / "episodes.csv"
        with files.atomic(path, _TABLE) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
            writer = csv.writer(stream)
            writer.writerow(map(_inert, [*header, "free_decisions", *self.extra_measures]))
            for cell in cells:
                misstep = cell.env_settings.get("misstep")
                front = (
                    _inert(cell.env),
                    _inert(cell.agent),
                    float(misstep) if type(misstep) is int else _inert(misstep),
                )
                back = tuple(_inert(cell.env_settings.get(name)) for name in env_names)
                back += tuple(_inert(cell.agent_settings.get(name)) for name in agent_names)
                first = ["episode", *MEASURES, "seed"]
                columns = ", ".join([*first, self.column("free_decisions"), *self.extra_measures])
                rows = self.db.execute(f"SELECT {columns} FROM episodes WHERE cell = ? ORDER BY episode", (cell.id,))
                writer.writerows(front + row[: len(first)] + back + row[len(first) :] for row in rows)
        return path


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value
