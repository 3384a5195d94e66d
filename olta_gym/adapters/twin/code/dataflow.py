"""Which attributes can change what a step gives: a backward slice (Weiser, 1981) of the code that steps may run.

It knows attributes by their names, and does not mind the order of statements. Whatever it does not understand counts as
used, so its only error is to take bookkeeping for state.
"""

import ast
import dataclasses
import enum
import types
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias

import numpy as np

from olta_gym.adapters.twin.code.program import Program, syntax_of, words_of


class Use(enum.IntEnum):
    #: Only its attributes or entries are used, each by its name.
    PARTS = 1
    WHOLE = 2


#: Of what `step` returns.
OBS, REWARD, TERMINATED, TRUNCATED, INFO = range(5)
_LAYERS = ("self", "env", "unwrapped")
_OF_TYPES = {"type", "isinstance", "super"}
_BY_NAME = {"getattr", "hasattr"}
_PURE = {
    "abs",
    "all",
    "any",
    "bool",
    "dict",
    "divmod",
    "enumerate",
    "float",
    "format",
    "frozenset",
    "int",
    "len",
    "list",
}
_PURE |= {
    "max",
    "min",
    "pow",
    "print",
    "range",
    "repr",
    "reversed",
    "round",
    "set",
    "sorted",
    "str",
    "sum",
    "tuple",
    "zip",
}
_PURE_MODULES = {"numpy", "math", "statistics", "time", "copy", "logging", "warnings", "datetime"}
_READING = {"copy", "get", "items", "keys", "values", "sum", "mean", "max", "min", "tolist", "item", "astype", "format"}
_LOGGING = {"debug", "info", "warning", "error"}
_OF_CONTAINERS = {name for kind in (dict, list, set, deque, np.ndarray) for name in dir(kind)}
_EXITS = (ast.Return, ast.Break, ast.Continue, ast.Raise)
_CONTAINING = (ast.List, ast.Dict, ast.Set, ast.ListComp, ast.DictComp, ast.SetComp)

#: ("name", n) is an attribute, an entry, an outer variable or a function's result; ("result", n, i) is one item of such
#: a result; ("whole", n) is all that lies under n; ("local", f, n) is a variable of f; ("write", x) is a write to x;
#: ("effects", n) is all that the functions called n do with their input.
Symbol: TypeAlias = tuple[Hashable, ...]
_ALWAYS: Symbol = ("always",)
#: An expression that is used as the symbol it hangs on is (None), or in this way.
Need: TypeAlias = "tuple[_Function, ast.AST | Symbol, Use | None]"


class _Unprovable(Exception):
    pass


def used_names(
    program: Program,
    outputs: Iterable[int],
    given: Mapping[str, Use],
    rewritten: Mapping[types.FunctionType, ast.FunctionDef] = {},
) -> dict[str, Use] | None:
    """The names on which these outputs of `step` and the `given` names depend. None if it may be any."""
    try:
        flow = _Flow(program, rewritten)
        for output in outputs:
            flow.use(("result", "step", output), Use.WHOLE)
        for name, use in given.items():
            flow.use(("name", name), use)
        flow.use(_ALWAYS, Use.WHOLE)
        flow.spread()
    except _Unprovable:
        return None
    return {str(symbol[1]): use for symbol, use in flow.used.items() if symbol[0] == "name"}


class _Flow:
    def __init__(self, program: Program, rewritten: Mapping[types.FunctionType, ast.FunctionDef]) -> None:
        self.used: dict[Symbol, Use] = {}
        self.needs: defaultdict[Symbol, list[Need]] = defaultdict(list)
        self.known = {name for names in program.functions.values() for name in names}
        self._waiting: list[Symbol] = []
        if program.reflects:
            raise _Unprovable
        trees = {function: rewritten.get(function) or syntax_of(function.__code__) for function in program.functions}
        #: The functions that return nothing but new containers.
        self.makers = self.known - {one.__name__ for one, tree in trees.items() if not (tree and _makes_anew(tree))}
        for function, tree in trees.items():
            if tree:
                _Function(self, function, tree, is_named=None not in program.functions[function])
            else:
                self._use_all_of(function)

    def _use_all_of(self, function: types.FunctionType) -> None:
        """Its source is not known."""
        words = words_of(function.__code__)
        if words.names & _BY_NAME or function.__name__ == "step":
            raise _Unprovable
        for name in {*words.names, *words.texts, function.__name__}.difference(_LAYERS):
            self.use(("name", name), Use.WHOLE)
        self.use(("effects", function.__name__), Use.WHOLE)

    def use(self, symbol: Symbol, use: Use) -> None:
        if self.used.get(symbol, 0) >= use:
            return
        self.used[symbol] = use
        self._waiting.append(symbol)
        if use is Use.WHOLE and symbol[0] == "name":
            if symbol[1] in _LAYERS:  # it is handed to code that may read any of its attributes
                raise _Unprovable
            self.use(("whole", symbol[1]), use)

    def spread(self) -> None:
        while self._waiting:
            symbol = self._waiting.pop()
            for function, source, use in self.needs[symbol]:
                if isinstance(source, tuple):
                    self.use(source, use or self.used[symbol])
                else:
                    function.read(source, use or self.used[symbol])


class _Function:
    """Notes in `flow.needs` what each symbol that it writes depends on."""

    def __init__(self, flow: _Flow, function: types.FunctionType, tree: ast.FunctionDef, is_named: bool) -> None:
        self._flow, self._globals, self._name, self._tree = flow, function.__globals__, tree.name, tree
        code, nodes = function.__code__, [node for statement in tree.body for node in ast.walk(statement)]
        stored = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        self._locals = {*code.co_varnames, *code.co_cellvars} | stored - words_of(code).stored
        self._parameters = [node.arg for node in ast.walk(tree.args) if isinstance(node, ast.arg)]
        self._self = "self" if self._parameters[:1] == ["self"] else None
        self._effects: Symbol = ("effects", tree.name) if is_named else _ALWAYS
        self._fresh = self._fresh_locals(nodes)
        # What decides whether the function goes on decides all that it does.
        self._exits = [part for node in nodes if _may_exit(node) for part in _conditions(node)]
        self._exits += [node.test for node in nodes if isinstance(node, ast.Assert)]
        for name in set(self._parameters) - {self._self}:
            self._need(self._variable(name), [self._effects], Use.WHOLE)
        if any(isinstance(node, ast.Yield | ast.YieldFrom) for node in nodes):
            self._need(_ALWAYS, tree.body, Use.WHOLE)
        if not is_named:
            self._need(_ALWAYS, [("name", tree.name)], Use.WHOLE)
        self._block(tree.body, self._exits)

    def _fresh_locals(self, nodes: list[ast.AST]) -> set[str]:
        """Those that only ever hold a new container, or a step's `info`, so that no attribute holds the same."""
        fresh = []
        for node in nodes:
            if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
                target = node.targets[0] if isinstance(node, ast.Assign) else node.target
                if isinstance(node.value, _CONTAINING) or _called(node.value) in {"dict", "list", *self._flow.makers}:
                    fresh.append(target)
                elif _called(node.value) == "step" and isinstance(target, ast.Tuple):
                    fresh.append(target.elts[-1])
        stores = [node for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]
        others = {node.id for node in stores if node not in fresh}
        return {node.id for node in stores} - others - set(self._parameters)

    def _variable(self, name: str) -> Symbol:
        return ("local", self, name) if name in self._locals else ("name", name)

    def _need(self, symbol: Symbol, sources: Iterable[ast.AST | Symbol], use: Use | None) -> None:
        self._flow.needs[symbol] += [(self, source, use) for source in sources]

    def _block(self, statements: list[ast.stmt], conditions: list[ast.AST]) -> None:
        for statement in statements:
            self._statement(statement, conditions)

    def _statement(self, node: ast.stmt, conditions: list[ast.AST]) -> None:
        if isinstance(node, ast.If | ast.While | ast.For):
            inner = conditions + _conditions(node)
            self._calls(inner[-1], inner)
            if isinstance(node, ast.For):
                self._assign(node.target, node.iter, inner, Use.WHOLE)
            self._block(node.body + node.orelse, inner)
        elif isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            for target in targets if node.value else ():
                assert node.value
                self._calls(target, conditions)
                self._assign(target, node.value, conditions, Use.WHOLE if isinstance(node, ast.AugAssign) else None)
                if isinstance(node, ast.AugAssign) and isinstance(target, ast.Name):
                    self._change_in_place(target, node.value, conditions)
            self._calls(node.value, conditions)
        elif isinstance(node, ast.Return):
            self._return(node.value, conditions)
            self._calls(node.value, conditions)
        elif isinstance(node, ast.Expr):
            self._calls(node.value, conditions, is_statement=True)
        elif not isinstance(node, ast.Pass | ast.Break | ast.Continue | ast.Global | ast.Nonlocal):
            if not isinstance(node, ast.Raise | ast.Assert):
                self._need(_ALWAYS, [node, *conditions, self._effects], Use.WHOLE)
            if isinstance(node, ast.Try | ast.With):
                self._block([part for part in ast.walk(node) if isinstance(part, ast.Return)], conditions)

    def _return(self, value: ast.expr | None, conditions: list[ast.AST]) -> None:
        whole: Symbol = ("name", self._name)
        self._need(whole, [value] if value else [], None)
        self._need(whole, conditions, Use.WHOLE)
        for index in range(max(INFO + 1, len(value.elts) if isinstance(value, ast.Tuple) else 0)):
            self._need(item := ("result", self._name, index), conditions, Use.WHOLE)
            self._need_item(item, value, index)

    def _need_item(self, symbol: Symbol, value: ast.expr | None, index: int) -> None:
        """Of a value that is unpacked."""
        if isinstance(value, ast.Tuple) and not any(isinstance(item, ast.Starred) for item in value.elts):
            self._need(symbol, value.elts[index : index + 1], None)
        elif isinstance(value, ast.Call) and (name := _called(value)) in self._flow.known and index <= INFO:
            self._need(symbol, [("result", name, index)], None)
            self._need(symbol, self._inputs(value), Use.WHOLE)
            self._need(symbol, [value.func.value] if isinstance(value.func, ast.Attribute) else [], Use.PARTS)
        elif value:
            self._need(symbol, [value], Use.WHOLE)

    def _assign(self, target: ast.expr, value: ast.expr, conditions: list[ast.AST], use: Use | None) -> None:
        if isinstance(target, ast.Tuple | ast.List):
            is_plain = use is None and not any(isinstance(item, ast.Starred) for item in target.elts)
            for index, item in enumerate(target.elts):
                if is_plain and (symbol := self._place(item, conditions)):
                    self._need_item(symbol, value, index)
                else:
                    self._assign(item.value if isinstance(item, ast.Starred) else item, value, conditions, Use.WHOLE)
        else:
            self._need(self._place(target, conditions), [value], use)

    def _change_in_place(self, target: ast.Name, value: ast.expr, conditions: list[ast.AST]) -> None:
        """`x += ...` changes what x was bound to, if that is a list or an array."""
        bound = [
            node.value for node in ast.walk(self._tree) if isinstance(node, ast.Assign) and _binds(node, target.id)
        ]
        is_own = bound and all(isinstance(one, ast.Constant | ast.BinOp | ast.UnaryOp) for one in bound)
        if target.id in self._parameters or (target.id in self._locals and not is_own):
            self._need(_ALWAYS, [value, *conditions], Use.WHOLE)

    def _place(self, target: ast.expr, conditions: list[ast.AST], is_call: bool = False) -> Symbol:
        """A symbol that is used if a write to the target, or into it, may matter. Its address is then used too."""
        labels: list[str] = []
        indices, root = [], target
        while isinstance(root, ast.Attribute | ast.Subscript):
            label = root.attr if isinstance(root, ast.Attribute) else _text(root.slice)
            labels = [label, *labels] if label else labels
            indices += [root.slice] if isinstance(root, ast.Subscript) and not label else []
            root = root.value
        write: Symbol = ("write", target)
        self._need(write, [*indices, *conditions], Use.WHOLE)
        if root is target and isinstance(root, ast.Name) and not is_call:
            self._need(self._variable(root.id), [write], None)
            self._need(write, [] if root.id in self._locals else [self._effects], Use.WHOLE)
            return write
        name = root.id if isinstance(root, ast.Name) else None
        if name in self._fresh:
            self._need(self._variable(name or ""), [write], Use.WHOLE)
            return write
        self._need(write, [target.value if isinstance(target, ast.Attribute | ast.Subscript) else root], Use.PARTS)
        self._need(write, [self._effects], Use.WHOLE)
        labels = [name, *labels] if name and name not in self._locals else labels
        if not labels or (name in self._locals and name != self._self):
            self._need(_ALWAYS, [write], Use.WHOLE)  # nothing tells which object it is
        for label in labels:
            self._need(("whole", label), [write], Use.WHOLE)
        for label in labels[-1:]:
            self._need(("name", label), [write], Use.WHOLE if indices else None)
            self._need(("effects", label), [write], Use.WHOLE)  # a setter may run
        return write

    def _calls(self, node: ast.AST | None, conditions: list[ast.AST], is_statement: bool = False) -> None:
        """Note the effects of all the calls in an expression."""
        if node is None:
            return
        if isinstance(node, ast.Lambda | ast.NamedExpr):
            self._need(_ALWAYS, [node, *conditions, self._effects], Use.WHOLE)
        elif isinstance(node, ast.Call):
            self._call(node, conditions, is_statement)
        elif isinstance(node, ast.Attribute) and node.attr in self._flow.known:  # a property may have effects
            self._need(("effects", node.attr), [*conditions, self._effects], Use.WHOLE)
        is_conditional = isinstance(
            node, ast.IfExp | ast.BoolOp | ast.GeneratorExp | ast.ListComp | ast.DictComp | ast.SetComp
        )
        for part in ast.iter_child_nodes(node):
            self._calls(part, [*conditions, node] if is_conditional else conditions)

    def _call(self, node: ast.Call, conditions: list[ast.AST], is_statement: bool) -> None:
        name, inputs = _called(node), self._inputs(node)
        receiver = node.func.value if isinstance(node.func, ast.Attribute) else None
        if name in self._flow.known:
            self._need(("effects", name), [*inputs, *conditions, self._effects], Use.WHOLE)
            self._need(("effects", name), [receiver] if receiver else [], Use.PARTS)
            if receiver is None or self._is_self(receiver):
                return
        if self._is_pure(node, is_statement):
            return
        if receiver is None or self._is_self(receiver) or self._module_of(receiver):
            self._need(_ALWAYS, [node, *conditions, self._effects], Use.WHOLE)
            return
        write = self._place(receiver, conditions, is_call=True)
        self._need(write, inputs, Use.WHOLE)
        self._need(write, [receiver], self._use_of_receiver(name))
        if name not in self._flow.known and name not in _OF_CONTAINERS:  # it may reach anything
            self._need(_ALWAYS, [write], Use.WHOLE)

    def _is_pure(self, node: ast.Call, is_statement: bool) -> bool:
        name = _called(node)
        if isinstance(node.func, ast.Name):
            if name in self._locals or name in self._globals:
                return name not in self._locals and _is_record(self._globals[name or ""])
            return name in _PURE or name in _BY_NAME or name in _OF_TYPES
        if not isinstance(node.func, ast.Attribute):
            return False
        if module := self._module_of(node.func.value):
            writes = (is_statement and module == "numpy") or any(word.arg == "out" for word in node.keywords)
            return module in _PURE_MODULES and not writes
        return name not in self._flow.known and (name in _READING or (is_statement and name in _LOGGING))

    def _module_of(self, node: ast.expr) -> str | None:
        """The package, if the expression starts with a module."""
        while isinstance(node, ast.Attribute):
            node = node.value
        value = self._globals.get(node.id) if isinstance(node, ast.Name) and node.id not in self._locals else None
        return value.__name__.partition(".")[0] if isinstance(value, types.ModuleType) else None

    def _is_self(self, node: ast.expr) -> bool:
        """Or another layer of the env."""
        if isinstance(node, ast.Attribute):
            return node.attr in ("env", "unwrapped") and self._is_self(node.value)
        return _called(node) == "super" or (isinstance(node, ast.Name) and node.id == self._self)

    def _inputs(self, node: ast.Call) -> list[ast.AST]:
        return [*node.args, *(word.value for word in node.keywords)]

    def _use_of_receiver(self, method: str | None) -> Use:
        return Use.PARTS if method in self._flow.known and method not in _OF_CONTAINERS else Use.WHOLE

    def read(self, node: ast.AST, use: Use) -> None:
        """The value of an expression is used."""
        if isinstance(node, ast.Name):
            if node.id == self._self and use is Use.WHOLE:
                raise _Unprovable
            self._flow.use(self._variable(node.id), use)
        elif isinstance(node, ast.Attribute):
            self._flow.use(("name", node.attr), use)
            self.read(node.value, Use.PARTS)
        elif isinstance(node, ast.Subscript) and (label := _text(node.slice)):
            self._flow.use(("name", label), use)
            self.read(node.value, Use.PARTS)
        elif isinstance(node, ast.Call):
            self._read_call(node, use)
        else:
            for part in ast.iter_child_nodes(node):
                if not isinstance(part, ast.arguments):
                    self.read(part, Use.WHOLE)
            if isinstance(node, ast.MatchClass):
                for name in node.kwd_attrs:
                    self._flow.use(("name", name), Use.WHOLE)

    def _read_call(self, node: ast.Call, use: Use) -> None:
        name, inputs = _called(node), self._inputs(node)
        if name in (*_BY_NAME, "setattr") and isinstance(node.func, ast.Name):
            if len(inputs) < 2 or not (label := _text(inputs[1])):
                raise _Unprovable
            self._flow.use(("name", label), Use.WHOLE)
            self.read(inputs.pop(0), Use.PARTS)
        elif name in _OF_TYPES:
            for one in inputs:
                self.read(one, Use.PARTS)
            return
        elif isinstance(node.func, ast.Attribute):
            self._flow.use(("name", name), use if name in self._flow.known else Use.WHOLE)
            self.read(node.func.value, Use.PARTS if self._is_self(node.func.value) else self._use_of_receiver(name))
        else:
            self.read(node.func, use if name in self._flow.known else Use.WHOLE)
        for one in inputs:
            self.read(one, Use.WHOLE)


def _called(node: ast.AST | None) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return node.func.attr if isinstance(node.func, ast.Attribute) else getattr(node.func, "id", "")


def _makes_anew(tree: ast.FunctionDef) -> bool:
    return all(isinstance(node.value, _CONTAINING) for node in ast.walk(tree) if isinstance(node, ast.Return))


def _is_record(kind: object) -> bool:
    """Whether calling it does no more than keep its arguments."""
    is_data = dataclasses.is_dataclass(kind) and not hasattr(kind, "__post_init__")
    return isinstance(kind, type) and (is_data or issubclass(kind, tuple))


def _text(node: ast.AST) -> str | None:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def _binds(node: ast.Assign, name: str) -> bool:
    return any(isinstance(part, ast.Name) and part.id == name for target in node.targets for part in ast.walk(target))


def _conditions(node: ast.AST) -> list[ast.AST]:
    """What decides which parts of a compound statement run."""
    if isinstance(node, ast.If | ast.While):
        return [node.test]
    return [node.iter] if isinstance(node, ast.For) else [node]


def _may_exit(node: ast.AST) -> bool:
    is_compound = isinstance(node, ast.If | ast.While | ast.For | ast.Try | ast.Match)
    return is_compound and any(isinstance(part, _EXITS) for part in ast.walk(node))
