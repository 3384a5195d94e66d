"""Finding out, in seconds, whether and how well the default agent can plan on an env."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.adapters.features import equal
from olta_gym.adapters.twin.attributes.paths import is_within, spelled
from olta_gym.adapters.twin.checks.foresight import data_series
from olta_gym.adapters.twin.link import TwinLink
from olta_gym.agents.agent import insides
from olta_gym.agents.named import OLTA
from olta_gym.compiled.kernel import clock
from olta_gym.messages.blame import in_one_line, place_in_users_code
from olta_gym.planners.account import Account
from olta_gym.planners.settings import Settings
from olta_gym.planners.stepping.runs import ALL_STATES
from olta_gym.planners.stepping.stepper import Stepper

_SEARCHING, _MEASURING = 2.5, 0.3  # seconds
_STEPS = 8  # of a run that is sampled again
_THOROUGHNESS = 5  # times the steps that an agent spends on hints
_SLOW = 60.0  # seconds, for a first decision
#: For each planner, about how many of its budgets a first decision takes, if it does not stop early.
_FIRST_SEARCH = {"cem": 4.0, "rollout": 0.08}


@dataclasses.dataclass
class Problem:
    problem: str
    remedy: str


@dataclasses.dataclass
class Diagnosis:
    """What could not be found out is None. Attributes are listed by their paths."""

    can_plan: bool = False
    planner: str | None = None
    copied_by: str | None = None
    state: list[str] | None = None
    #: What the user has declared, and what of the state seems to affect no step.
    bookkeeping: list[str] | None = None
    may_be_bookkeeping: list[str] | None = None
    #: What of the state affects steps, though no observation shows it.
    hidden: list[str] | None = None
    #: The long rows of numbers that steps read and do not change. Plans can read all of each.
    data_series: list[str] | None = None
    fixed: list[str] | None = None
    is_noisy: bool | None = None
    step_seconds: float | None = None
    restore_seconds: float | None = None
    foreseen: list[str] = dataclasses.field(default_factory=list)
    first_decision_seconds: float | None = None
    #: If not, that time is the most that is to be expected.
    first_decision_was_finished: bool | None = None
    problems: list[Problem] = dataclasses.field(default_factory=list)


def diagnose(env: gym.Env, seed: int, settings: Mapping[str, Any]) -> Diagnosis:
    found = Diagnosis()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            _examine(env, OLTA(env, seed=seed, **settings), seed, found)
            found.can_plan = True
        except Exception as error:
            is_ours = isinstance(error, ValueError | TypeError) and not place_in_users_code(error)
            words = str(error) if is_ours else f"{in_one_line(error)}. Mend that in the env; olta run shows the same"
            found.problems.append(_split(words))
    told = [str(one.message) for one in caught if one.category is UserWarning and "\x1b" not in str(one.message)]
    found.problems += [_split(words) for words in dict.fromkeys(told)]
    if (found.first_decision_seconds or 0) > _SLOW:
        remedy = "give max_calls or time_limit, which spread the search over the steps, or give workers"
        found.problems.append(Problem(f"the first decision may take {found.first_decision_seconds:.0f} s", remedy))
    return found


def _split(words: str) -> Problem:
    """Our messages say what is wrong, and then what to do."""
    problem, *rest = re.split(r"(?<=\S)(?:\. (?=[A-Z])|; )", words, maxsplit=1)
    return Problem(problem, rest[0] if rest else "see docs/how/copying.md")


def _examine(env: gym.Env, agent: OLTA, seed: int, found: Diagnosis) -> None:
    obs, info = env.reset(seed=seed)
    link, planner, *_ = insides(agent)
    if isinstance(link, TwinLink):
        link.first_checks.thoroughness = _THOROUGHNESS
    planner.account.longest = _SEARCHING
    agent.act(obs, info)
    account, settings = planner.account, agent.settings
    seconds = clock() - account.started if planner.watches_the_account else agent.stats.seconds
    found.planner, found.first_decision_was_finished = settings.planner, seconds < _SEARCHING
    calls = account.calls if seconds < _SEARCHING else (settings.budget or 0) * _FIRST_SEARCH.get(settings.planner, 1.0)
    found.first_decision_seconds = agent.stats.seconds + seconds * max(calls / max(account.calls, 1) - 1, 0)
    try:
        _measure(agent, found)
        if isinstance(link, TwinLink):
            _describe_the_twin(link, found)
        else:
            found.copied_by = "its JAX functions" if link.world.is_traced else "its own simulator"
    finally:
        link.leave()


def _measure(agent: OLTA, found: Diagnosis) -> None:
    _, planner, plan, state, _ = insides(agent)
    stepper = Stepper(Settings(planner="beam", max_calls=1), planner.simulation, Account())
    world, root, twice = stepper.world, stepper.rows(state), np.zeros(2, np.int64)
    assert plan
    actions = np.array(
        [
            [plan.action if plan.action is not None else world.dynamics.rollout_action(state, stepper.simulation.noise)]
            * _STEPS
        ]
        * 2
    )
    if world.actions.count and not world.strict_masks:
        actions[:, 1:] = np.random.default_rng(0).integers(world.actions.count, size=_STEPS - 1)
    found.is_noisy, started = False, clock()
    while not found.is_noisy and clock() - started < _MEASURING:
        runs = stepper.run(root, twice, actions, keep=ALL_STATES)
        last = [stepper.features(runs.states[at : at + 1]) for at in (runs.steps[0] - 1, _STEPS + runs.steps[1] - 1)]
        found.is_noisy = not (
            equal(*runs.rewards)
            and np.shape(last[0]) == np.shape(last[1])
            and np.allclose(last[0], last[1], 1e-3, 1e-6)
        )
    found.is_noisy |= found.planner == "rollout"
    if not isinstance(link := insides(agent).link, TwinLink):
        return
    steps: list[float] = []
    restores, started = [], clock()
    while len(steps) < 3 or (clock() - started < _MEASURING and len(steps) < 1000):
        before = clock()
        world.dynamics.go_to(state)
        restored = clock()
        link.twin.top.step(link.to_user(plan.action) if plan.action is not None else world.actions.first())
        steps.append(clock() - restored)
        restores.append(restored - before)
    found.step_seconds, found.restore_seconds = float(np.median(steps)), float(np.median(restores))


def _describe_the_twin(link: TwinLink, found: Diagnosis) -> None:
    twin = link.twin
    found.copied_by = twin.method
    found.foreseen = link.first_checks.foreseen
    if twin.attributes is None:
        return
    declared = twin.attributes.bookkeeping.paths
    changing = {path[:2] for path in twin.usage.written if not is_within(path, declared)}
    fixed = {path[:2] for path in twin.attributes.fixed.paths if len(path) > 1 and "." not in path[0]}
    found.state = sorted(set(map(spelled, changing)))
    found.fixed = sorted(set(map(spelled, fixed - changing)))
    found.bookkeeping = list(twin.usage.bookkeeping)
    found.may_be_bookkeeping = link.first_checks.hints.bookkeeping
    found.hidden = link.first_checks.hints.hidden
    found.data_series = data_series(twin)
