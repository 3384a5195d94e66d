"""The command that says whether an env can be planned on."""

import contextlib
import dataclasses
import json
import sys
import textwrap
from typing import TYPE_CHECKING

import typer

from olta_gym.cli import options

if TYPE_CHECKING:
    from olta_gym.agents.diagnosis import Diagnosis

_MOST_NAMES = 12


def check(
    env: options.Env,
    env_args: options.EnvArgs = None,
    agent_args: options.AgentArgs = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Say whether the agent can plan on an env, how, and at what cost."""
    from olta_gym.agents.diagnosis import diagnose
    from olta_gym.experiments.names import find_env, make_env

    with contextlib.redirect_stdout(sys.stderr):  # other people's envs print
        spec = find_env(env)
        with contextlib.closing(make_env(spec, options.settings(env_args))) as made:
            found = diagnose(made, seed, options.settings(agent_args))
    if as_json:
        print(json.dumps({"env": spec.id, **dataclasses.asdict(found)}))
    else:
        _print(spec.id, found)
    if not found.can_plan:
        raise typer.Exit(1)


def _print(name: str, found: "Diagnosis") -> None:
    print(f"{name}: the agent {'can' if found.can_plan else 'cannot'} plan on it")
    first = _time(found.first_decision_seconds)
    rows = {
        "copied by": found.copied_by,
        "state": _names(found.state),
        "bookkeeping": _names(found.bookkeeping),
        "may be declared": _names(found.may_be_bookkeeping),
        "fixed": _names(found.fixed),
        "steps": None if found.is_noisy is None else "noisy" if found.is_noisy else "no noise seen",
        "a step takes": _time(found.step_seconds),
        "a restore takes": _time(found.restore_seconds),
        "hidden state": _names(found.hidden),
        "drawn unseen": _names(found.foreseen),
        "data series": found.data_series and f"{_names(found.data_series)}; plans can read what lies ahead in them",
        "plans know": found.state is not None and "all of the env's attributes, whether or not they are named here",
        "planner": found.planner,
        "first decision": first and f"{'about' if found.first_decision_was_finished else 'up to about'} {first}",
    }
    for title, value in rows.items():
        if value:
            print(f"  {title:<17}{value}")
    for one in found.problems:
        print(f"\nproblem: {one.problem}\nremedy:  {textwrap.indent(one.remedy, ' ' * 9).lstrip()}")


def _names(names: list[str] | None) -> str | None:
    more = f", and {len(names) - _MOST_NAMES} more" if names and len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more if names else None


def _time(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    unit, size = ("s", 1.0) if seconds >= 0.1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"
