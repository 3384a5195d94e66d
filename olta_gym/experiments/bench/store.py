"""A benchmark's folder: a study whose episodes also have a regret and a score."""

import functools
import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import olta_gym
from olta_gym.experiments.bench.cells import HELD_OUT, HIDDEN, agent_label, problem_id
from olta_gym.experiments.store import Store

BENCH_VERSION = 1


class Trial(NamedTuple):
    """What tells one episode of a benchmark from the others."""

    problem: str
    instance: int
    agent: str
    max_calls: int | None

    @classmethod
    def from_key(cls, key: Iterable[str]) -> "Trial":
        """Read it from the text by which a store knows a cell."""
        problem, env_settings, agent, agent_settings = key
        settings = json.loads(agent_settings)
        return cls(
            problem, json.loads(env_settings)["instance"], agent_label(agent, settings), settings.get("max_calls")
        )

    @property
    def group(self) -> str:
        if self.problem in map(problem_id, HIDDEN):
            return "hidden"
        return "held-out" if self.problem in map(problem_id, HELD_OUT) else "development"


class Outcome(NamedTuple):
    """How an episode went. The planner is None for an agent that is not ours."""

    score: float
    steps: int
    model_calls: int
    free_decisions: int
    seconds: float
    planner: str | None


class BenchStore(Store):
    """It takes more episodes only from the source code that played those in it."""

    command = "bench"
    extra_measures = ("regret", "score")
    free_axes = {"instance", "max_calls"}

    def first_facts(self) -> dict[str, str]:
        own = {"command": self.command, "bench_version": str(BENCH_VERSION), "source": source_digest()}
        return super().first_facts() | own

    def _open(self, seed: int | None) -> None:
        super()._open(seed)
        if self.facts.get("bench_version") != str(BENCH_VERSION):
            raise ValueError(
                f"{self.folder} is a benchmark of version {self.facts.get('bench_version')}, and this olta-gym reads "
                f"{BENCH_VERSION}; upgrade it"
            )
        if seed is not None and self.facts["source"] != source_digest():
            raise ValueError(
                f"{self.folder} was played by another version of olta-gym's source code; use another folder, and "
                f"compare with --against {self.folder}"
            )

    def outcomes(self) -> dict[Trial, Outcome]:
        """Return all finished episodes."""
        query = f"""SELECT env, env_settings, agent, agent_settings, {", ".join(Outcome._fields)}
            FROM cells JOIN episodes ON cell = id ORDER BY id"""
        return {Trial.from_key(row[:4]): Outcome(*row[4:]) for row in self.db.execute(query)}


@functools.cache
def source_digest() -> str:
    """Return a short text that changes with any change to the package's source code."""
    digest = hashlib.sha256()
    for path in sorted(Path(olta_gym.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]
