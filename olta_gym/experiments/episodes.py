"""The playing of one episode, and an agent that plays at random."""

import copy
import inspect
import time
from typing import Any, NamedTuple

import gymnasium as gym

from olta_gym.actions import MAX_ACTIONS, ActionBox, enumerate_space
from olta_gym.adapters.engines.registry import rules_of
from olta_gym.adapters.link import NO_ACTION, NativeLink
from olta_gym.adapters.twin.masks import Masks
from olta_gym.adapters.twin.wrappers import layers_of, renames_actions
from olta_gym.agents.agent import Agent, insides
from olta_gym.agents.view import Stats
from olta_gym.compiled.rng import PythonRandom, derive_seed, random_bit, seed_for
from olta_gym.messages.blame import warn
from olta_gym.planners.settings import UNDECIDED
from olta_gym.spaces.finite import size_of

_LONG_EPISODE, _LONG_WAIT = 10_000, 30.0  # steps; and seconds, for a tenth of them


class Episode(NamedTuple):
    steps: int
    total_reward: float
    model_calls: int
    replans: int
    seconds: float
    truncated: bool
    free_decisions: int


def _warn_if_endless(env: gym.Env, agent: object) -> None:
    """Of a long episode. Some envs count their own steps."""
    has_its_own = "max_steps" in vars(env.unwrapped) or type(env.unwrapped).__module__.startswith("ale_py")
    has_its_own |= isinstance(agent, Agent) and insides(agent).link.steps_left > 0
    if not has_its_own and not any(isinstance(layer, gym.wrappers.TimeLimit) for layer in layers_of(env)):
        name = env.spec.id if env.spec else type(env.unwrapped).__name__
        warn(f"an episode of {name} goes on and on, and it has no step limit; give one with -e max_episode_steps=N")


class RandomAgent:
    """Uniform over the allowed actions, from a stream that is unrelated to the env's."""

    def __init__(self, env: gym.Env) -> None:
        self._layers, self._space = layers_of(env), copy.deepcopy(env.action_space)
        rules = None if any(map(renames_actions, self._layers[1:])) else rules_of(self._layers[0])
        listed = enumerate_space(self._space) if size_of(self._space) <= MAX_ACTIONS and not rules else None
        self._actions = rules.actions if rules else listed
        self._masks = Masks(self._layers, self._actions, rules) if self._actions else None
        self._rng = PythonRandom()
        self.stats = Stats()

    def reset(self, seed: int) -> None:
        self._rng.restart(seed_for("random agent", seed))
        self._space.seed(self._rng.bits())

    def act(self, obs: Any, info: Any) -> Any:
        self.stats = Stats(decisions=self.stats.decisions + 1, free_decisions=self.stats.decisions + 1)
        if self._actions is None or self._masks is None:
            return self._space.sample(info["action_mask"]) if "action_mask" in info else self._space.sample()
        if isinstance(self._actions, ActionBox):
            return self._masks.repair(self._layers, obs, info, self._actions.from_user(self._space.sample()))
        if not (allowed := self._masks.read(self._layers, obs, info)):
            raise ValueError(NO_ACTION)
        return self._actions.to_user(random_bit(allowed, self._rng))


def plays_as_in(version: str, agent: object) -> bool:
    """Tell whether an agent gives the episodes that it gave in a release, from the same seeds."""
    if version not in ("0.1.0", "0.2.0", "0.3.0"):
        return False
    is_early = version != "0.3.0"
    if not isinstance(agent, Agent):
        return not (is_early and isinstance(agent, RandomAgent))
    link, planner, *_ = insides(agent)
    is_timed_in_python = agent.settings.time_limit and not planner.simulation.compiled
    has_changed = agent.settings.planner in ("graph", "beam", "cem", "rollout", UNDECIDED)
    if is_early and (agent.settings.planner == "uct" or is_timed_in_python):
        has_changed = True
    return isinstance(link, NativeLink) and not has_changed


def episode_seed(study_seed: int, env_key: str, episode: int) -> int:
    """The seed of both env and agent, whose streams are unrelated all the same."""
    return derive_seed(study_seed, env_key, episode) >> 10  # exact in a spreadsheet's floats


def play(env: gym.Env, agent: Any, seed: int) -> Episode:
    """One episode of an agent that has been made or reset with its seed."""
    before = getattr(agent, "stats", None) or Stats()
    obs, info = env.reset(seed=seed)
    # Our envs' masks are known to our agents, and reading them again takes as long as a small search.
    if isinstance(agent, Agent):
        wants_info = not insides(agent).link.world.quick
    else:
        wants_info = len(inspect.signature(agent.act).parameters) >= 2
    steps, total, ended, started = 0, 0.0, False, time.perf_counter()
    while not ended:
        obs, reward, terminated, truncated, info = env.step(agent.act(obs, info) if wants_info else agent.act(obs))
        steps, total, ended = steps + 1, total + float(reward), terminated or truncated
        if steps == _LONG_EPISODE or (steps == _LONG_EPISODE // 10 and time.perf_counter() - started > _LONG_WAIT):
            _warn_if_endless(env, agent)
    after = getattr(agent, "stats", None) or Stats()
    calls, replans = after.model_calls - before.model_calls, after.replans - before.replans
    free = after.free_decisions - before.free_decisions
    return Episode(steps, total, calls, replans, after.seconds - before.seconds, not terminated, free)


def close_both(env: gym.Env, agent: object) -> None:
    """An agent that is not ours need not have a `close`."""
    if isinstance(agent, Agent):
        agent.close()
    env.close()
