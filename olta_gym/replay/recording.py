"""Reading a recording. docs/reference/formats.md describes it: a zip of JSON and PNG, with no pickle."""

import contextlib
import dataclasses
import functools
import importlib
import io
import json
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from olta_gym.envs.maps.formats import parse_map
from olta_gym.messages import checks
from olta_gym.planners.contract import Sketch
from olta_gym.registration import ENVS
from olta_gym.replay.beliefs import Estimate, read_estimate

FORMAT, VERSION = "olta-recording", 1
HEADER = "header.json"
MAX_MEMBER_BYTES = 2**28
MAX_TOTAL_BYTES = 2**34
MAX_FRAME_SIDE = 480
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, AttributeError)
_DAMAGE += (OSError, RuntimeError, OverflowError, SyntaxError, Image.DecompressionBombError)  # type: ignore[assignment]


@dataclasses.dataclass(frozen=True)
class Step:
    """One decision and what came of it. States are rows of numbers; on our envs, observations without noise."""

    state: np.ndarray
    advised: Any  # by the agent; None if it was not asked
    played: Any  # by the loop
    applied: Any  # by the env, after any misstep
    reward: float
    misstepped: bool
    crashed: bool
    reused: bool
    topped_up: bool
    reason: str
    statistic: float | None
    threshold: float | None
    model_calls: int
    plan: list[Any]
    actions: list[Any]  # of the root, with their values (NaN if untried) and visits
    values: np.ndarray
    visits: np.ndarray
    predicted: np.ndarray  # a sample of the states that the tree holds for the next step
    path: np.ndarray  # the typical position after each action of the plan
    branches: np.ndarray  # rows of parent row (-1 for the root), depth, share of the visits, position
    belief: np.ndarray  # a sample of the particles, where the state is hidden
    forecast: np.ndarray  # on other people's envs, the first numbers of the observation after each action of the plan
    sketch: Sketch | None  # of the search that this decision made, by graph, beam, cem or rollout
    check: bool | None = None  # whether the policy's action held, if rollout checked it
    estimates: tuple[Estimate, ...] = ()  # on other people's envs, of what is hidden


@dataclasses.dataclass(frozen=True)
class Episode:
    """If neither `terminated` nor `truncated`, the loop left the episode unfinished."""

    steps: list[Step]
    final_state: np.ndarray
    terminated: bool
    truncated: bool
    seed: int | None
    names: tuple[str, ...] = ()  # of the numbers of a state, on other people's envs


class RecordingFile:
    """`env` and `agent` are names, and `settings` theirs. `episodes` are read from the file as they are used."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise ValueError(f"{path}: there is no such file")
        with self._reading("this is not a recording, or it is cut short"):
            self._zip = zipfile.ZipFile(path)
        sizes = [member.file_size for member in self._zip.infolist()]
        if max(sizes, default=0) > MAX_MEMBER_BYTES or sum(sizes) > MAX_TOTAL_BYTES:
            raise ValueError(f"{path}: it unpacks past the limit of 256 MiB for an episode, or 16 GiB in all")
        with self._reading("this is not a recording"):
            header = json.loads(self._read(HEADER))
            version = {FORMAT: int(header["version"])}[header["format"]]
        if version > VERSION:
            raise ValueError(f"{path}: format version {version} is newer than this olta-gym reads; upgrade it")
        with self._reading("its header is damaged"):
            self.env, self.agent = str(header["env"]), str(header["agent"])
            self.settings = {"env": dict(header["env_settings"]), "agent": dict(header["agent_settings"])}
            self.world = _rebuild_world(header)
            self.episodes: Sequence[Episode] = _Episodes(
                self._episode, checks.whole("episodes", header["episodes"], 1, len(sizes))
            )

    @contextlib.contextmanager
    def _reading(self, complaint: str) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise ValueError(f"{self.path}: {complaint}") from error

    def _read(self, name: str) -> bytes:
        with self._zip.open(name) as member:
            return member.read(self._zip.getinfo(name).file_size)  # no more than it said it holds

    def _episode(self, index: int) -> Episode:
        with self._reading(f"episode {index} is damaged"):
            raw = json.loads(self._read(f"{index}/episode.json"))
            steps = [_step(step, self.world) for step in raw["steps"]]
            final = _states([raw["final_state"]], self.world and self.world.observation_size)[0]
            checks.whole("steps", len(steps), 1)
            names = tuple(map(str, raw.get("names", ())))
            return Episode(steps, final, bool(raw["terminated"]), bool(raw["truncated"]), raw["seed"], names)

    def frame(self, episode: int, step: int) -> np.ndarray | None:
        """What another env than ours rendered before that step, as [row, column, RGB]."""
        if (name := f"{episode}/{step}.png") not in self._zip.NameToInfo:
            return None
        with (
            self._reading(f"the frame {name} is damaged"),
            Image.open(io.BytesIO(self._read(name)), formats=["PNG"]) as image,
        ):
            checks.whole("side", max(image.size), 1, MAX_FRAME_SIDE)
            return np.asarray(image.convert("RGB"))

    def __repr__(self) -> str:
        return f"<Recording of {self.agent} on {self.env}, {len(self.episodes)} episodes>"


class _Episodes(Sequence):
    def __init__(self, load: Callable[[int], Episode], count: int) -> None:
        self._indices, self._load = range(count), functools.lru_cache(maxsize=2)(load)

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._indices[index]
        return list(map(self._load, chosen)) if isinstance(chosen, range) else self._load(chosen)


def _rebuild_world(header: dict[str, Any]) -> Any:
    """Only our own envs are made again, to be drawn: a file never chooses code to run."""
    if (name := header["world"]) not in ENVS:
        return None
    settings = dict(header["env_settings"])
    if layout := header["map"]:
        settings["map"] = parse_map(layout["text"], Path(layout["name"]).with_suffix(""), None, layout["waypoints"])
    return getattr(importlib.import_module(f"olta_gym.envs.{ENVS[name][0]}"), name)(**settings).world


def _states(rows: Any, width: int | None) -> np.ndarray:
    table = np.array(rows, float).reshape(len(rows), width or (len(rows[0]) if rows else 0))
    if width and not (abs(table) < 1e12).all():
        raise ValueError("a state is not finite")
    return table


def _step(raw: dict[str, Any], world: Any) -> Step:
    size, place = (world.observation_size, min(world.observation_size, 2)) if world else (None, None)
    branches = _states(raw["branches"], (place or 0) + 3)
    if not ((branches[:, 0] >= -1) & (branches[:, 0] < np.arange(len(branches))) & (branches[:, 2] >= -1)).all():
        raise ValueError("a branch has no parent")
    branches[:, 2] = branches[:, 2].clip(0, 1)  # in a graph, a later state may have more samples than the first
    actions = list(raw["actions"])
    return Step(
        state=_states([raw["state"]], size)[0],
        **{name: raw[name] for name in ("advised", "played", "applied")},
        reward=float(raw["reward"]),
        **{name: bool(raw[name]) for name in ("misstepped", "crashed", "reused", "topped_up")},
        reason=str(raw["reason"]),
        statistic=None if raw["statistic"] is None else float(raw["statistic"]),
        threshold=None if raw["threshold"] is None else float(raw["threshold"]),
        model_calls=checks.whole("model_calls", raw["model_calls"], 0, 2**50),
        plan=list(raw["plan"]),
        actions=actions,
        values=np.array(raw["values"], float).reshape(len(actions)),
        visits=np.array(raw["visits"], int).reshape(len(actions)),
        predicted=_states(raw["predicted"], world and world.feature_count),
        path=_states(raw["path"], place),
        branches=branches,
        belief=_states(raw["belief"], place),
        forecast=_states(raw.get("forecast", []), None),
        sketch=_sketch(*raw["sketch"]) if raw.get("sketch") else None,
        check=None if raw.get("check") is None else bool(raw["check"]),
        estimates=tuple(read_estimate(*one) for one in raw.get("estimates", ())),
    )


def _sketch(title: object, x_label: object, y_label: object, lines: list[Any]) -> Sketch:
    tables = [_states(line, checks.whole("a point's numbers", len(line[0]), 2, 3)) for line in lines]
    checks.whole("lines", len(tables), 1)
    return Sketch(str(title), str(x_label), str(y_label), tables)
