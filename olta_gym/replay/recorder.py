"""Writing a recording, from around any loop."""

import contextlib
import io
import json
import os
import weakref
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

import olta_gym
from olta_gym.adapters.features import MOST_NAMES, flatten, names_of
from olta_gym.adapters.twin.wrappers import layers_of
from olta_gym.agents.agent import Agent, insides
from olta_gym.agents.batch import Batch
from olta_gym.envs.base import WorldEnv
from olta_gym.envs.maps.layouts import GridMap
from olta_gym.messages import checks
from olta_gym.messages.blame import warn
from olta_gym.planners.contract import Plan
from olta_gym.planners.settings import Settings
from olta_gym.registration import ENVS
from olta_gym.replay import recording
from olta_gym.replay.beliefs import estimates_of
from olta_gym.system import files

_MAX_PREDICTED, _MAX_BELIEF, _MAX_BRANCHES, _MAX_PLAN = 40, 60, 40, 60
_FORECAST_STEPS, _FORECAST_NUMBERS = 30, 12
_STORED_SETTINGS = ("budget", "discount", "exploration", "horizon", "max_calls", "normalize", "paired", "time_limit")
#: Each with the nearest kind that a replay can be exported to.
_PICTURES = {".gif": ".gif"} | dict.fromkeys([".png", ".jpg", ".jpeg", ".svg"], ".png")
_PICTURES |= dict.fromkeys([".mp4", ".mov", ".avi", ".webm", ".mkv"], ".mp4")
_NO_DECISION: dict[str, Any] = {
    "advised": None,
    "reused": False,
    "topped_up": False,
    "reason": "the agent was not asked",
    "model_calls": 0,
}
_NO_DECISION |= dict.fromkeys(["statistic", "threshold"])
_NO_DECISION |= dict.fromkeys(["plan", "actions", "values", "visits", "predicted", "path", "branches", "belief"], ())


class Recorder(gym.Wrapper):
    """This wrapper saves each step of an env to `path`, together with the plan and the reasons of `agent`.

    The file is written at `close()`, or at the end of a `with` block. If the block ends in an exception, such as
    Ctrl-C, the finished episodes are kept. To store the pictures of an env that is not one of olta-gym's, make it with
    `render_mode="rgb_array"`. If the agent is not one of olta-gym's, only its actions are saved. `name` is the agent's
    title in the replay.
    """

    def __init__(self, env: gym.Env, agent: Any, path: str | os.PathLike[str], *, name: str | None = None) -> None:
        super().__init__(env)
        if (suffix := Path(path).suffix.lower()) in _PICTURES:
            stem, export = Path(path).with_suffix(".olta"), Path(path).with_suffix(_PICTURES[suffix])
            raise ValueError(
                f"a recording is no {suffix} file; record to {stem}, and then run olta replay {stem} --export {export}"
            )
        if isinstance(agent, Batch) or not callable(getattr(agent, "act", None)):
            raise TypeError(f"agent must have an act method, and play a single env; got a {type(agent).__name__}")
        self._agent: Any = agent if isinstance(agent, Agent) else None
        self._ours: Any = env.unwrapped if isinstance(env.unwrapped, WorldEnv) else None
        if not self._ours and env.render_mode != "rgb_array" and "rgb_array" in env.metadata.get("render_modes", ()):
            warn('the replay will show no picture: make the env with render_mode="rgb_array"')
        self._file = _File(Path(path), _header(env, self._ours, agent, name))
        self._finish = weakref.finalize(self, self._file.close)  # for a loop that never closes its env
        if self._agent:
            self._decisions, insides(agent).planner.simulation.is_watched = agent.stats.decisions, True

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        self._begin(obs, seed and int(seed))
        return obs, info

    def _begin(self, obs: Any, seed: int | None) -> None:
        self._file.end_episode()
        self._file.episode = {"steps": [], "seed": seed, "terminated": False, "truncated": False}
        self._file.episode["names"] = [] if self._ours else names_of(obs, "obs")
        self._look(obs)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        estimates = self._estimates()
        obs, reward, terminated, truncated, info = self.env.step(action)
        if (episode := self._file.episode) is not None:
            step = {"state": episode["final_state"], "played": _plain(action), "reward": float(reward)}
            step["applied"] = _plain(info.get("applied_action", action) if self._ours else action)
            step |= {name: bool(self._ours and info.get(name)) for name in ("misstepped", "crashed")}
            episode["steps"].append(step | _NO_DECISION | self._decision(step) | estimates)
            episode.update(terminated=bool(terminated), truncated=bool(truncated))
            self._look(obs)
            if terminated or truncated:
                self._file.end_episode()
        elif any(isinstance(layer, gym.wrappers.Autoreset) for layer in layers_of(self.env)):
            self._begin(obs, None)  # this step was a reset
        return obs, reward, terminated, truncated, info

    def _estimates(self) -> dict[str, object]:
        """On our envs the belief is drawn into the world instead."""
        if self._ours or not self._agent or self._agent.stats.decisions == self._decisions:
            return {}
        sources = insides(self._agent).sources
        return {"estimates": estimates_of(sources[-1], self.env)} if sources and insides(self._agent).plan else {}

    def close(self) -> None:
        self._finish()
        self.env.close()

    def __exit__(self, *exception: Any) -> Any:
        if exception[0] is not None:
            self._file.episode = None
        self.close()

    def _look(self, obs: Any) -> None:
        self._file.episode["final_state"] = _numbers(self._ours.simulator.state if self._ours else obs)  # type: ignore[index]
        if not self._ours and self.env.render_mode == "rgb_array" and (frame := self.env.render()) is not None:
            image, stream = Image.fromarray(np.asarray(frame, np.uint8)).convert("RGB"), io.BytesIO()
            image.thumbnail((recording.MAX_FRAME_SIDE,) * 2)
            image.save(stream, "PNG")
            self._file.frames.append(stream.getvalue())

    def _decision(self, step: dict[str, Any]) -> dict[str, Any]:
        if not self._agent:
            return {"advised": step["played"], "reason": "This agent does not plan."}
        asked, self._decisions = self._agent.stats.decisions > self._decisions, self._agent.stats.decisions
        return self._thinking(step["state"]) if asked and insides(self._agent).plan else {}

    def _thinking(self, state: list[float]) -> dict[str, Any]:
        decision, tree = self._agent.last_decision, self._agent.tree
        link, planner, root, real, _ = insides(self._agent)
        assert root is not None
        thinking = {
            name: getattr(decision, name)
            for name in ("reused", "topped_up", "reason", "statistic", "threshold", "model_calls")
        }
        thinking |= {"advised": _plain(decision.action), "plan": _plain(decision.plan[:_MAX_PLAN])}
        thinking |= {"actions": _plain(tree.actions), "values": tree.values.tolist(), "visits": tree.visits.tolist()}
        following = root.children.get(root.action)
        predicted = self._rows(following.states if following else [], _MAX_PREDICTED)
        if decision.model_calls and (sketch := planner.sketch()):
            lines = [np.nan_to_num(line.astype(float)).clip(-1e11, 1e11).round(4).tolist() for line in sketch.lines]
            thinking["sketch"] = [*sketch[:3], lines]
            thinking["check"] = sketch.holds
        if not self._ours:
            ahead = [self._typical(node, _FORECAST_NUMBERS) for node in _along(following, _FORECAST_STEPS)]
            return thinking | {"predicted": predicted, "forecast": _of_one_length(ahead)}
        # Under wrappers that the agent simulates, its states may be observations of another kind.
        seen = _numbers(link.world.observe(real))
        if not link.world.sensor and not (len(seen) == len(state) and np.allclose(seen, state, atol=1e-5)):
            return thinking | {"sketch": None}
        thinking["predicted"] = [row[: self._ours.world.feature_count] for row in predicted]
        thinking["path"] = [self._typical(node, 2) for node in _along(following, _MAX_PLAN)]
        if link.world.sensor:
            thinking["belief"] = [row[:2] for row in self._rows(planner.simulation.believed_states(), _MAX_BELIEF)]
        return thinking | {"branches": self._branches(root) if len(root.children) > 1 else []}

    def _rows(self, states: Sequence[Any], most: int) -> list[list[float]]:
        chosen = states[:: -(-len(states) // most) or 1]
        world = insides(self._agent).link.world
        return np.round(_of_one_length([_numbers(world.observe(state)) for state in chosen]), 4).tolist()

    def _typical(self, node: Plan, numbers: int) -> list[float]:
        """The sample nearest to the median, which is where the action leads when no misstep comes between."""
        rows = self._rows(node.states, 15)
        if len(rows) < 3:
            return rows[0][:numbers]
        points = np.array(rows)[:, :numbers]
        return points[abs(points - np.median(points, axis=0)).sum(axis=1).argmin()].tolist()

    def _branches(self, root: Any) -> list[list[float]]:
        """The most visited nodes."""
        rows: list[list[float]] = []
        waiting = [(len(child.returns), -1, 1, child) for child in root.children.values() if len(child.returns)]
        total = sum(entry[0] for entry in waiting)
        while waiting and len(rows) < _MAX_BRANCHES:
            waiting.sort(key=lambda entry: entry[0])
            visits, parent, depth, node = waiting.pop()
            children = [child for child in node.children.values() if len(child.returns)]
            waiting += [(len(child.returns), len(rows), depth + 1, child) for child in children]
            rows.append([parent, depth, round(visits / total, 3), *self._typical(node, 2)])
        return rows


def _along(node: Plan | None, most: int) -> Iterator[Plan]:
    """A node and those after it on the plan, as far as states were predicted."""
    for _ in range(most):
        if node is None or not len(node.returns):
            return
        yield node
        node = node.children.get(node.action)


def _of_one_length(rows: list[list[float]]) -> list[list[float]]:
    """Observations may differ in size."""
    shortest = min(map(len, rows), default=0)
    return [row[:shortest] for row in rows]


class _File:
    """The zip under way, which takes the place of `path` when it is closed with an episode in it."""

    def __init__(self, path: Path, header: dict[str, Any]) -> None:
        self._closers = contextlib.ExitStack()
        draft = self._closers.enter_context(files.atomic(path, "recording"))
        self._zip = self._closers.enter_context(zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED))
        self._header = header
        self.episode: dict[str, Any] | None = None
        self.frames: list[bytes] = []

    def end_episode(self) -> None:
        episode, frames, self.episode, self.frames = self.episode, self.frames, None, []
        if episode and episode["steps"]:
            number, data = self._header["episodes"], json.dumps(episode, separators=(",", ":"))
            if len(data) > recording.MAX_MEMBER_BYTES:
                raise ValueError("this episode is too long to record: it passes the limit of 256 MiB")
            for step, frame in enumerate(frames):
                self._zip.writestr(f"{number}/{step}.png", frame, zipfile.ZIP_STORED)
            self._zip.writestr(f"{number}/episode.json", data)
            self._header["episodes"] += 1

    def close(self) -> None:
        with contextlib.suppress(_NothingRecorded), self._closers:
            self.end_episode()
            if not self._header["episodes"]:
                raise _NothingRecorded
            self._zip.writestr(recording.HEADER, json.dumps(self._header))


class _NothingRecorded(Exception):
    """Leaves an earlier file at the path as it is."""


def _header(env: gym.Env, ours: Any, agent: object, name: str | None) -> dict[str, Any]:
    settings = dict(ours.world.settings if ours else env.spec.kwargs if env.spec else {})
    layout = settings.pop("map", None) if ours else None
    if layout:
        waypoints = layout.waypoints if isinstance(layout, GridMap) else None  # a grid's text loses their order
        layout = {"name": layout.name, "text": layout.text(), "waypoints": waypoints}
    used = agent.settings if isinstance(agent, Agent) else Settings(planner="")
    kinds = [kind.__name__ for kind in type(ours).__mro__]
    return {
        "format": recording.FORMAT,
        "version": recording.VERSION,
        "package_version": olta_gym.__version__,
        "env": env.spec.id if env.spec else type(env.unwrapped).__name__,
        "world": next((kind for kind in kinds if kind in ENVS), None),
        "env_settings": _plain(settings),
        "map": layout,
        "agent": name or _title(agent, used),
        "agent_settings": {key: getattr(used, key) for key in _STORED_SETTINGS},
        "episodes": 0,
    }


def _title(agent: object, used: Settings) -> str:
    kind = type(agent).__name__
    if used.criterion:
        return f"{kind} ({used.criterion})"
    return used.planner if kind.startswith("_") and used.planner else kind


def _numbers(obs: Any) -> list[float]:
    return flatten(obs, lenient=True)[:MOST_NAMES].tolist()


def _plain(value: Any) -> Any:
    return json.loads(
        json.dumps(value, default=lambda one: one.tolist() if hasattr(one, "tolist") else checks.brief(one))
    )
