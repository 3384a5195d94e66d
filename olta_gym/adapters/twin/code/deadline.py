"""A count of steps whose only use is to end the episode, as in `truncated = self.steps >= 100`.

That is a step limit like `TimeLimit`'s. A planner that minds the steps left may then merge states that differ in it.
"""

import ast
import copy
import math
import numbers
import types
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from olta_gym.adapters.twin.code.dataflow import TERMINATED, TRUNCATED, Use, used_names
from olta_gym.adapters.twin.code.program import Program, syntax_of, words_of

_FLIPPED: dict[type, type] = {ast.Gt: ast.Lt, ast.GtE: ast.LtE, ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Eq: ast.Eq}


class Deadline(NamedTuple):
    """`counter` moves by `sign` at each step. `offset` is how many steps an env that stands at `bound` has left."""

    counter: str
    sign: int
    bound: str
    offset: int
    #: Those of the step.
    step_globals: dict[str, object]

    def steps_left(self, env: object) -> int | None:
        """None if the count or the bound is no whole number."""
        bound, count = eval(self.bound, self.step_globals, {"self": env}), getattr(env, self.counter)
        if not all(
            isinstance(one, numbers.Real) and math.isfinite(one) and one == int(float(one)) for one in (bound, count)
        ):
            return None
        return self.sign * int(bound - count) + self.offset


def find_deadline(
    program: Program, step: types.FunctionType, outputs: list[int], given: Mapping[str, Use]
) -> tuple[Deadline, dict[str, Use]] | None:
    """With the names that are used besides. `outputs` are those of `step` that matter, other than its ends."""
    tree = copy.deepcopy(syntax_of(step.__code__))
    if tree is None or not _ends_or_reaches_the_end(tree):
        return None
    for place, test in _ending_tests(tree):
        if (deadline := _as_deadline(program, step, tree, place, test)) is None:
            continue
        bound = dict.fromkeys(compile(deadline.bound, "", "eval").co_names, Use.WHOLE)
        test.left, test.comparators = ast.Constant(0), [ast.Constant(1)]
        for_the_ends = used_names(program, [TERMINATED, TRUNCATED], {**given, **bound}, {step: tree})
        used = for_the_ends and used_names(program, outputs, for_the_ends)
        return (deadline, used) if used and deadline.counter not in used else None
    return None


def _flags(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.Return) and isinstance(node.value, ast.Tuple) and len(node.value.elts) == 5:
        return node.value.elts[TERMINATED : TRUNCATED + 1]
    return []


def _is_true(node: ast.AST | None) -> bool:
    return isinstance(node, ast.Constant) and node.value is True


def _ends_or_reaches_the_end(tree: ast.FunctionDef) -> bool:
    """Whether each early return ends the episode."""
    early = [node for statement in tree.body[:-1] for node in ast.walk(statement) if isinstance(node, ast.Return)]
    return bool(_flags(tree.body[-1])) and all(any(map(_is_true, _flags(node))) for node in early)


def _ending_tests(tree: ast.FunctionDef) -> Iterator[tuple[int, ast.Compare]]:
    """The comparisons that are enough to end the episode, each with the place of its statement."""
    for flag in _flags(tree.body[-1]):
        yield from _implying(flag, tree.body, len(tree.body) - 1)


def _implying(node: ast.expr, body: list[ast.stmt], place: int) -> Iterator[tuple[int, ast.Compare]]:
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        yield place, node
    elif isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or):
        for part in node.values:
            yield from _implying(part, body, place)
    elif isinstance(node, ast.Call) and ast.unparse(node.func) == "bool" and len(node.args) == 1:
        yield from _implying(node.args[0], body, place)
    elif isinstance(node, ast.Name):
        for earlier in reversed(range(place)):
            statement = body[earlier]
            if isinstance(statement, ast.If) and any(_is_true(_assigned(one, node.id)) for one in statement.body[-1:]):
                yield from _implying(statement.test, body, earlier)
            elif value := _assigned(statement, node.id):
                yield from _implying(value, body, earlier)
            stores = [one for one in ast.walk(statement) if isinstance(one, ast.Name) and one.id == node.id]
            truths = sum(_is_true(_assigned(one, node.id)) for one in ast.walk(statement))
            if sum(isinstance(one.ctx, ast.Store) for one in stores) > truths:  # it may undo what came before
                return


def _assigned(node: ast.AST, name: str) -> ast.expr | None:
    return node.value if isinstance(node, ast.Assign) and list(map(ast.unparse, node.targets)) == [name] else None


def _as_deadline(
    program: Program, step: types.FunctionType, tree: ast.FunctionDef, place: int, test: ast.Compare
) -> Deadline | None:
    relation = type(test.ops[0])
    sides = [(test.left, relation, test.comparators[0]), (test.comparators[0], _FLIPPED.get(relation), test.left)]
    for at, target, sign in _counts(tree):
        strict, loose = (ast.Gt, ast.GtE) if sign > 0 else (ast.Lt, ast.LtE)
        for count, seen_from_it, bound in sides:
            is_its_test = ast.unparse(count) == ast.unparse(target) and seen_from_it in (strict, loose, ast.Eq)
            if is_its_test and _is_constant(bound, program, step) and _is_only_store(target, tree, program, step):
                offset = (seen_from_it is strict) + (at > place)
                return Deadline(target.attr, sign, ast.unparse(bound), offset, step.__globals__)
    return None


def _counts(tree: ast.FunctionDef) -> Iterator[tuple[int, ast.Attribute, int]]:
    """The attributes that every step moves by one, each with the place of its statement and with its sign."""
    for at, node in enumerate(tree.body):
        pairs: list[tuple[ast.expr, ast.expr]] = []
        if isinstance(node, ast.AugAssign):
            pairs = [(node.target, ast.BinOp(node.target, node.op, node.value))]
        elif isinstance(node, ast.Assign):
            pairs = [(node.targets[0], node.value)]
            if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple):
                pairs = list(zip(node.targets[0].elts, node.value.elts, strict=False))
        for target, value in pairs:
            if isinstance(target, ast.Attribute):
                for sign, symbol in [(1, "+"), (-1, "-")]:
                    if ast.unparse(value) == f"self.{target.attr} {symbol} 1" and ast.unparse(target.value) == "self":
                        yield at, target, sign


def _is_only_store(target: ast.Attribute, tree: ast.FunctionDef, program: Program, step: types.FunctionType) -> bool:
    stores = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)]
    elsewhere = any(target.attr in words_of(one.__code__).stored for one in program.functions if one is not step)
    return not elsewhere and [node.attr for node in stores].count(target.attr) == 1


def _is_constant(node: ast.expr, program: Program, step: types.FunctionType) -> bool:
    """Whether it is a sum of numbers and of names that no step assigns to, or the length of what none resizes."""
    if isinstance(node, ast.BinOp):
        return _is_constant(node.left, program, step) and _is_constant(node.right, program, step)
    if isinstance(node, ast.Attribute):
        is_property = any(node.attr in names for names in program.functions.values())
        return node.attr not in program.stored and not is_property and _is_constant(node.value, program, step)
    if isinstance(node, ast.Name):
        is_global = node.id in step.__code__.co_names and node.id in step.__globals__
        return node.id == "self" or (is_global and node.id not in program.stored)
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "len":
        resizers = {"append", "pop", "popleft", "extend", "remove", "insert", "clear", "add", "discard"}
        return not program.names & resizers and _is_constant(node.args[0], program, step)
    return isinstance(node, ast.Constant)
