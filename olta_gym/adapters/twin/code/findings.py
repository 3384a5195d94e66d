"""All that an env's code proves about its attributes."""

import ast
import types
from collections.abc import Iterator
from typing import NamedTuple

import gymnasium as gym

from olta_gym.adapters.twin import wrappers
from olta_gym.adapters.twin.attributes.objects import ITEM, label_of
from olta_gym.adapters.twin.attributes.survey import Path, Survey, root_of
from olta_gym.adapters.twin.code.dataflow import INFO, OBS, REWARD, TERMINATED, TRUNCATED, Use, used_names
from olta_gym.adapters.twin.code.deadline import Deadline, find_deadline
from olta_gym.adapters.twin.code.program import Program, syntax_of, words_of
from olta_gym.adapters.twin.masks import KEY

_GYMNASIUMS = {"_np_random", "_np_random_seed", "_cached_spec", "_saved_kwargs", "render_mode"}
_MUTATORS = {"append", "appendleft", "extend", "insert", "pop", "popleft", "remove", "add", "discard", "update", "fill"}


class Findings(NamedTuple):
    #: How steps use each name. What is not here is bookkeeping. None where that cannot be proven of any.
    used: dict[str, Use] | None
    #: With the place of its layer.
    deadline: tuple[Deadline, int] | None
    #: The classes whose code was followed, and those of them of which every base was.
    classes: set[type]
    read_classes: set[type]
    #: The names that are no part of a state whatever `used` says: Gymnasium's own, and those that `render` alone sets.
    unread: set[str]


def read_code(program: Program, survey: Survey, layers: list[gym.Env]) -> Findings:
    drawn = {name for one in program.members(["render"]) for name in words_of(one.__code__).stored} - program.stored
    read = program.read_classes()
    unproven = Findings(None, None, program.classes, read, drawn | _GYMNASIUMS)
    holders = [holder for layer in layers for holder in survey.nodes[id(layer)].holders if holder.is_instance]
    if survey.has_callbacks or any(type(holder.value) not in read for holder in holders):
        return unproven
    outputs = [OBS, REWARD, *[INFO] * (KEY in program.names)]
    given = dict.fromkeys([*survey.aliased_names(), "action_masks"], Use.WHOLE)
    # Only the outermost step of its own kind has the last word on the end of an episode.
    top = max(
        (at for at, one in enumerate(layers) if not (isinstance(one, gym.Wrapper) and wrappers.steps_once(one))),
        default=0,
    )
    step = type(layers[top]).step
    if "step" not in vars(layers[top]) and step in program.functions and not program.reflects:
        assert isinstance(step, types.FunctionType)
        found = find_deadline(program, step, outputs, given)
        if found and found[0].steps_left(layers[top]) is not None:
            return unproven._replace(used=found[1], deadline=(found[0], top))
    return unproven._replace(used=used_names(program, [*outputs, TERMINATED, TRUNCATED], given))


def plain_writes(program: Program, layers: list[gym.Env]) -> Iterator[Path]:
    """The places that the layers' methods plainly write into, as in `self.stock[item] -= 1`."""
    for layer in layers:
        members = [one for base in type(layer).__mro__ for one in vars(base).values()]
        for function in (one for one in members if isinstance(one, types.FunctionType) and one in program.functions):
            for node in ast.walk(syntax_of(function.__code__) or ast.Pass()) if function.__name__ != "reset" else ():
                if isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Store):
                    labels = _labels(node)
                elif (
                    isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in _MUTATORS
                ):
                    is_containers = not any(node.func.attr in names for names in program.functions.values())
                    labels = _labels(ast.Subscript(node.func.value, ast.Constant(0))) if is_containers else None
                else:
                    continue
                if labels:
                    yield *root_of(layer), *labels


def _labels(node: ast.expr) -> list[str] | None:
    """Of a place that is reached from `self`."""
    if isinstance(node, ast.Name):
        return [] if node.id == "self" else None
    if not isinstance(node, ast.Attribute | ast.Subscript) or (above := _labels(node.value)) is None:
        return None
    if isinstance(node, ast.Attribute):
        return [*above, f".{node.attr}"]
    return [*above, label_of(node.slice.value) if isinstance(node.slice, ast.Constant) else ITEM]
