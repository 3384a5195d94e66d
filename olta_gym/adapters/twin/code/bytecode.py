"""The names and the calls in a function's bytecode, those of the functions within it included."""

import dis
import functools
import types
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

#: A name and the attributes that are taken of it, as in ("np", "random", "normal").
DottedName: TypeAlias = tuple[str, ...]

_STORES = {"STORE_ATTR", "DELETE_ATTR", "STORE_GLOBAL", "DELETE_GLOBAL", "STORE_DEREF"}
_LOADS_A_NAME = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_FAST", "STORE_FAST_LOAD_FAST")
_LOADS_AN_ATTRIBUTE = {"LOAD_ATTR", "LOAD_METHOD"}
_CALLS = {"CALL", "CALL_KW", "CALL_FUNCTION_EX"}
_PREFIXES = {"PRECALL", "EXTENDED_ARG", "NOP"}
_LONGEST_TEXT = 100


class Words(NamedTuple):
    """The names and the short strings that a function holds."""

    names: frozenset[str]
    texts: frozenset[str]
    #: The attributes and the outer variables that it assigns to.
    stored: frozenset[str]
    stored_globals: frozenset[str]
    dotted_names: frozenset[DottedName]


class Call(NamedTuple):
    """A call of something that has a dotted name."""

    callee: DottedName
    #: All the dotted names in its arguments.
    inputs: list[DottedName]
    #: The attributes that are each a whole argument, as `server` is in `step(self.server)`.
    passed_attributes: set[str]
    #: The keywords, among any other constant strings in its arguments.
    keywords: set[str]
    #: The attribute that the result is assigned to, if any.
    stored_in: str | None
    result_is_dropped: bool


class _Operation(NamedTuple):
    """An instruction. The load of a name and of its attributes counts as one, and has a `name`."""

    opname: str
    argument: object
    name: DottedName
    depth_before: int
    depth_after: int


@functools.lru_cache(maxsize=8192)
def words_of(code: types.CodeType) -> Words:
    operations = _operations(code)
    stores = [one for one in operations if one.opname in _STORES]
    outer_stores = [one for one in stores if one.argument not in code.co_cellvars or "ATTR" in one.opname]
    own = Words(
        names=frozenset(filter(str.isidentifier, code.co_names + code.co_freevars)),
        texts=frozenset(text for constant in code.co_consts for text in _texts(constant)),
        stored=frozenset(str(one.argument) for one in outer_stores),
        stored_globals=frozenset(str(one.argument) for one in stores if one.opname.endswith("GLOBAL")),
        dotted_names=frozenset(one.name for one in operations if one.name),
    )
    inner = map(words_of, _inner_code(code))
    return Words(*(frozenset().union(*parts) for parts in zip(own, *inner, strict=True)))


@functools.lru_cache(maxsize=2048)
def calls_in(code: types.CodeType) -> list[Call]:
    operations = _operations(code)
    calls = [_call(operations, at) for at, operation in enumerate(operations) if operation.opname in _CALLS]
    inner_calls = [call for inner in _inner_code(code) for call in calls_in(inner)]
    return [call for call in calls if call.callee] + inner_calls


def _inner_code(code: types.CodeType) -> Iterator[types.CodeType]:
    return (constant for constant in code.co_consts if isinstance(constant, types.CodeType))


def _texts(constant: object) -> list[str]:
    parts = constant if isinstance(constant, tuple | frozenset) else [constant]
    return [part for part in parts if isinstance(part, str) and len(part) < _LONGEST_TEXT]


def _operations(code: types.CodeType) -> list[_Operation]:
    """List the instructions, each with the depth of the stack around it. Only differences of depths have a meaning."""
    operations: list[_Operation] = []
    depth = 0
    depths_after_jumps: dict[int, int] = {}
    for instruction in dis.get_instructions(code):
        opname = instruction.opname
        argument = code.co_consts[instruction.arg or 0] if opname == "KW_NAMES" else instruction.argval
        before = depths_after_jumps.get(instruction.offset, depth)
        if instruction.opcode in dis.hasjrel:
            depths_after_jumps[argument] = before + dis.stack_effect(instruction.opcode, instruction.arg, jump=True)
        depth = before + dis.stack_effect(instruction.opcode, instruction.arg, jump=False)
        if opname in _LOADS_AN_ATTRIBUTE and operations[-1].name:
            owner = operations[-1]
            operations[-1] = owner._replace(name=(*owner.name, argument), depth_after=depth)
        elif opname.startswith(_LOADS_A_NAME):
            name = argument[-1] if isinstance(argument, tuple) else argument  # newer Pythons load two at once
            operations.append(_Operation(opname, argument, (name,), before, depth))
        elif opname not in _PREFIXES:
            operations.append(_Operation(opname, argument, (), before, depth))
    return operations


def _call(operations: list[_Operation], end: int) -> Call:
    """Describe the call that the operation at `end` makes. It starts where the stack was last below its result."""
    start = end
    while start > 0 and operations[start].depth_before >= operations[end].depth_after:
        start -= 1
    if operations[start].opname == "PUSH_NULL":
        start += 1
    arguments = operations[start + 1 : end]
    passed = set()
    for at, operation in enumerate(arguments):
        later = [one for one in arguments[at + 1 :] if one.opname != "KW_NAMES"]
        if len(operation.name) > 1 and all(one.depth_after > operation.depth_after for one in later):
            passed.add(operation.name[-1])
    following = operations[end + 1 : end + 3]
    is_stored = len(following) == 2 and following[0].name and following[1].opname == "STORE_ATTR"
    return Call(
        callee=operations[start].name,
        inputs=[one.name for one in arguments if one.name],
        passed_attributes=passed,
        keywords={
            text for one in arguments if one.opname in ("KW_NAMES", "LOAD_CONST") for text in _texts(one.argument)
        },
        stored_in=str(following[1].argument) if is_stored else None,
        result_is_dropped=following[0].opname == "POP_TOP",
    )
