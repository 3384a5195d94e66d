"""A learned policy, which needs no env and no simulator, and its file."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from olta_gym.actions import ActionBox, ActionList
from olta_gym.adapters.features import flatten
from olta_gym.messages import checks
from olta_gym.policy import as_json
from olta_gym.policy.encoding import MAX_COLUMNS, Encoding, as_numbers, as_table
from olta_gym.policy.network import Network
from olta_gym.system import files

VERSION = 2
MAX_BYTES = 2**26
_FORMAT = "olta-gym policy"
_ARRAYS = {"weights": "<f4", "low": "<f4", "high": "<f4", "mean": "<f4", "scale": "<f4"}
_ARRAYS |= {"step_columns": "<i8", "thresholds": "<f4", "spans": "<f4", "frequencies": "<f4"}


class Policy:
    """This is a copy of the network that the planner `rollout` has learned. Later training does not change it."""

    def __init__(
        self,
        network: Network,
        encoding: Encoding,
        actions: ActionList | ActionBox,
        width: int,
        steps: int,
        features: Callable[[Any], Any] | None = None,
    ) -> None:
        self.network = network
        self.encoding = encoding
        self._actions = actions
        self._width = width
        self._steps = steps
        self._features = features

    def __call__(self, obs: Any, *, mask: Any = None, steps_left: int | None = None) -> Any:
        """Return the action for an observation.

        `mask` is the action mask, if the observation does not hold it. `steps_left` is the number of steps until the
        episode's limit. Without it, the policy plays as at the start of an episode.
        """
        row = flatten(self._features(obs)) if self._features else as_numbers(obs)
        if len(row) != self._width or np.isnan(row).any():
            raise ValueError(f"obs must have {self._width} numbers and no NaN, as in learning; got {checks.brief(obs)}")
        steps = self._steps if steps_left is None or self._steps < 0 else checks.whole("steps_left", steps_left, 1)
        outputs, actions = (
            self.network(self.encoding(as_table(row[None].astype(float)), np.array([steps])))[0, 1:],
            self._actions,
        )
        if isinstance(actions, ActionBox):
            return actions.to_user(tuple(actions.low + (actions.high - actions.low) * (outputs.clip(-1, 1) + 1) / 2))
        mask = obs.get("action_mask") if mask is None and isinstance(obs, Mapping) else mask
        allowed = actions.everything if mask is None else actions.bits(mask, by_parts=True)
        if not allowed:
            raise ValueError("the action mask allows no action in this state")
        return actions.to_user(next(at for at in np.argsort(-outputs, kind="stable").tolist() if allowed >> at & 1))

    def fits(self, width: int, actions: ActionList | ActionBox) -> bool:
        """Tell whether it was learned on so many numbers of an observation, and for these actions."""
        return width == self._width and as_json.of_actions(actions) == as_json.of_actions(self._actions)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a file for `load_policy`. A function that was given as `features` is not stored."""
        arrays = {"weights": self.network.weights, **vars(self.encoding)}
        header = {"format": _FORMAT, "version": VERSION, "width": self._width, "steps": self._steps}
        with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
            archive.writestr("policy.json", json.dumps({**header, "actions": as_json.of_actions(self._actions)}))
            for name, kind in _ARRAYS.items():
                archive.writestr(name, arrays[name].astype(kind).tobytes())
        with files.atomic(Path(path), "policy") as temporary:
            temporary.write_bytes(stream.getvalue())


def load_policy(path: str | os.PathLike[str]) -> Policy:
    """Read what `agent.policy.save` wrote. It needs no env, and runs none of the file as code."""
    path = Path(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it is larger than the limit of {MAX_BYTES // 2**20} MiB")
            return _read(archive)
    except OSError as error:
        raise ValueError(f"{path}: cannot read the file ({error.strerror or error})") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"{path}: this is not a policy file, or it is cut short or damaged ({error})") from None
    except (ValueError, TypeError, LookupError, AssertionError, OverflowError) as error:
        raise ValueError(f"{path}: cannot load the policy: {error}") from None


def _read(archive: zipfile.ZipFile) -> Policy:
    header = json.loads(archive.read("policy.json")) if "policy.json" in archive.namelist() else None
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise ValueError("this is not a policy file")
    if header["version"] not in (1, VERSION):
        raise ValueError(f"it has version {header['version']!r}, and this olta-gym reads up to {VERSION}; upgrade it")
    no_waves = {"spans": bytes(archive.getinfo("mean").file_size), "frequencies": b""} if header["version"] == 1 else {}
    parts = {name: no_waves[name] if name in no_waves else archive.read(name) for name in _ARRAYS}
    arrays: dict[str, np.ndarray] = {name: np.frombuffer(parts[name], kind).copy() for name, kind in _ARRAYS.items()}
    arrays["frequencies"] = arrays["frequencies"].reshape(len(arrays["mean"]), -1)
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds numbers that are not finite")
    weights, encoding, actions = arrays.pop("weights"), Encoding(**arrays), as_json.to_actions(header["actions"])
    width, steps = checks.whole("width", header["width"], 1, MAX_BYTES), checks.whole("steps", header["steps"], -1)
    columns = {len(arrays[name]) for name in ("low", "high", "mean", "scale", "spans")} | {min(width, MAX_COLUMNS)}
    places = encoding.step_columns
    if (
        len(columns) > 1
        or len(places) != len(encoding.thresholds)
        or not np.isin(places, range(min(columns))).all()
        or encoding.scale.min() <= 0
    ):
        raise ValueError("its parts do not fit each other")
    outputs = len(actions.low) if isinstance(actions, ActionBox) else actions.count
    return Policy(Network(encoding.size, 1 + outputs, weights), encoding, actions, width, steps)
