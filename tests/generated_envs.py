"""Small envs as source text, each keeping and using its variables in other ways, and their rules as a function."""

import dataclasses
import functools
import importlib.util
import random
import sys

import gymnasium as gym

#: For a variable X: what the module, the class and __init__ say; how it is read; how it is set to V.
HOMES = {
    "attribute": ("", "", "", "self.X", "self.X = V"),
    "slot": ("class XBox:\n    __slots__ = ('n',)", "", "self.X = XBox()", "self.X.n", "self.X.n = V"),
    "shared dict": ("", "", "", "self.all['X']", "self.all['X'] = V"),
    "list": ("", "", "self.X = [[0], 'other']", "self.X[0][0]", "self.X[0][0] = V"),
    "array": ("", "", "self.X = np.zeros(3, int)", "int(self.X[1])", "np.copyto(self.X, V)"),
    "view": ("", "", "self.X = np.zeros(4, int); self.X_view = self.X[2:]", "int(self.X[2])", "self.X_view[0] = V"),
    "alias": ("", "", "self.X = self.X_too = [0]", "self.X[0]", "self.X_too[0] = V"),
    "dataclass": ("", "", "", "self.record.X", "self.record.X = V"),
    "object": (
        "class XBox:\n    def get(self):\n        return self.held\n\n    def put(self, n):\n        self.held = n",
        *("", "self.X = XBox()", "self.X.get()", "self.X.put(V)"),
    ),
    "property": (
        *("", "@property\ndef X(self):\n    return self._X\n\n@X.setter\ndef X(self, n):\n    self._X = n", ""),
        *("self.X", "self.X = V"),
    ),
    "closure": (
        "def X_pair():\n    n = 0\n\n    def put(m):\n        nonlocal n\n        n = m\n\n    return put, lambda: n",
        *("", "self.X_put, self.X_get = X_pair()", "self.X_get()", "self.X_put(V)"),
    ),
    "class": ("", "X = 0", "", "self.X", "type(self).X = V"),
    "class list": ("", "X = [0]", "", "self.X[0]", "self.X[0] = V"),
    "global": ("X_now = 0\n\ndef X_put(n):\n    global X_now\n    X_now = n", "", "", "X_now", "X_put(V)"),
    "global dict": ("X_store = {}", "", "self.X_key = 7", "X_store[self.X_key]", "X_store[self.X_key] = V"),
    "function": ("def X_fn():\n    return X_fn.n", "", "", "X_fn()", "X_fn.n = V"),
    "default": (
        "def X_fn(n=None, memory=[0]):\n    if n is not None:\n        memory[0] = n\n    return memory[0]",
        *("", "", "X_fn()", "X_fn(V)"),
    ),
    "deque": ("", "", "self.X = collections.deque([0], 1)", "self.X[0]", "self.X.append(V)"),
    "set": ("", "", "self.X = set()", "min(self.X)", "n = V; self.X.clear(); self.X.add(n)"),
    "bytes": ("", "", "self.X = bytearray(2)", "self.X[1] - 100", "memoryview(self.X)[1] = V + 100"),
    "by name": ("", "", "", "getattr(self, 'X'.upper())", "setattr(self, 'X'.upper(), V)"),
    "vars": ("", "", "", "vars(self)['X']", "self.__dict__.update(X=V)"),
    "iterator": ("", "", "", "next(copy.copy(self.X))", "self.X = iter([V, 0])"),
    "table": ("", "", "self.X = np.zeros(6000, int)", "int(self.X[9])", "np.add.at(self.X, 9, V - self.X[9])"),
    "many": (
        *("", "", "self.X = [{'n': 0, 'k': k} for k in range(120)]", "self.X[77]['n']"),
        "operator.setitem(self.X[77], 'n', V)",
    ),
    "frame": (
        "import pandas",
        "",
        "self.X = pandas.DataFrame({'n': [0, 1]})",
        "int(self.X.n[0])",
        "self.X.at[0, 'n'] = V",
    ),
    "frozen": (
        "@dataclasses.dataclass(frozen=True, slots=True)\nclass XBox:\n    n: object",
        *("", "", "int(self.X.n[0])", "self.X = XBox(np.array([V]))"),
    ),
    "weak": (
        "class XBox:\n    pass",
        *("", "self.X = XBox(); self.X_all = weakref.WeakValueDictionary(it=self.X)"),
        *("self.X_all['it'].n", "self.X.n = V"),
    ),
    "local list": (
        "class XBox:\n    n = 0",
        *("", "self.X = [XBox()]", "self.X[0].n", "[one for one in self.X if one][0].n = V"),
    ),
}
#: How a step comes by a value V that it has read.
READS = (
    "V",
    "self.echo(V)",
    "[one for one in [V]][0]",
    "dict(it=V)['it']",
    "(lambda: V)()",
    "self.by_exception(V)",
    "next(self.yielding(V))",
    "Holder(V).held",
)
#: How a step runs a statement S that writes.
WRITES = (
    "S",
    "def helper():\n    S\nlogged(helper)()",
    "try:\n    raise KeyError\nexcept KeyError:\n    S",
    "def helper(self):\n    S\nfor env in [self]:\n    helper(env)",
    "def helper():\n    yield\n    S\nlist(helper())",
    "with contextlib.suppress(KeyError):\n    S\n    raise KeyError",
)
#: What the count of steps does.
CLOCKS = ("nothing", "truncates", "terminates", "sets a flag", "pays", "looks up", "counts down")
BOOKS = (
    "self.total += reward",
    "self.history.append((action, reward))",
    "self.stamp = time.perf_counter_ns()",
    "self.visits[cell] += 1",
    "self.best = max(self.best, reward)",
    "info['so far'] = len(self.history)",
    "self.log[self.calls] = reward; self.calls += 1",
)
#: The attributes that those lines change, and that never affect a step.
BOOKKEEPING = ["history", "stamp", "visits", "best", "log", "calls"]
SOURCE = """
import collections, contextlib, copy, dataclasses, functools, operator, time, weakref
import gymnasium as gym
import numpy as np

@dataclasses.dataclass
class Record:
    cell: int = 0
    fuel: int = 0
    goal: int = 0
    clock: int = 0

class Holder:
    def __init__(self, value):
        self._value = value

    @property
    def held(self):
        return self._value

def logged(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        return function(*arguments)

    return wrapper

{module}

class Generated(gym.Env):
    observation_space, action_space = gym.spaces.Discrete({cells}), gym.spaces.Discrete({actions})
{members}

    def __init__(self):
        self.all, self.record, self.moves, self.pay = dict(), Record(), {moves}, {pay}
        self.tariff = list(range({length}))
{init}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.total, self.best, self.stamp, self.calls, self.history, self.visits = 0, 0, 0, 0, [], [0] * {cells}
        self.log = np.zeros({length})
        self.put(options)
        return options["cell"], dict()

    def put(self, values):
{put}

    def get(self):
        return dict({get})

    @logged
    def echo(self, value):
        return value

    def yielding(self, value):
        yield value

    def by_exception(self, value):
        try:
            raise ValueError(value)
        except ValueError as error:
            return error.args[0]

    def render(self):
        self.sprite.cell = self.sprite.fuel = self.sprite.n = 0

    def step(self, action):
{step}
"""


@dataclasses.dataclass
class Rules:
    """Cells with a table of moves and pay. Fuel is hidden, and a goal pays only while there is enough of it."""

    moves: list
    pay: list
    length: int
    clock: str
    #: The cell and the action that add fuel, and the step at which "pays" pays there.
    pump: tuple
    bonus_at: int
    #: A total from which the last cell pays more, or None where the total is bookkeeping.
    threshold: int | None

    def step(self, state, action):
        cell, fuel, goal, clock, total = state
        reward = self.pay[cell][action] + (clock if self.clock == "looks up" else 0) * (action == 0)
        fuel += (cell, action) == self.pump
        cell, clock = self.moves[cell][action], clock + 1
        reward += 5 * (self.clock == "pays" and clock == self.bonus_at and cell == self.pump[0])
        reward += 4 * (self.threshold is not None and total >= self.threshold and cell == 0)
        wins = cell == goal and fuel >= 2
        reward += 9 * wins
        return (cell, fuel, goal, clock, total + reward), reward, wins or clock >= self.length

    def best(self, state):
        """The most that can still be earned after each action, by enumeration."""

        @functools.cache
        def worth(state, action):
            following, reward, ended = self.step(state, action)
            return reward if ended else reward + max(worth(following, one) for one in range(len(self.pay[0])))

        return [worth(state, action) for action in range(len(self.pay[0]))]


def _indented(lines, depth):
    return "\n".join(" " * depth + line for part in lines for line in part.split("\n"))


def generate(seed, folder):
    """Rules, an env that follows them, and its source, which is loaded from a file in the folder."""
    rng = random.Random(seed)
    cells, actions, length = rng.randint(2, 5), rng.randint(2, 3), rng.randint(3, 7)
    moves, pay = (
        [[rng.randrange(*ends) for _ in range(actions)] for _ in range(cells)] for ends in [(cells,), (-2, 3)]
    )
    pump, threshold = (rng.randrange(cells), rng.randrange(actions)), rng.choice([None, None, rng.randint(2, 6)])
    rules = Rules(moves, pay, length, rng.choice(CLOCKS), pump, rng.randint(1, length), threshold)
    homes = {name: rng.choice(list(HOMES)) for name in ("cell", "fuel", "goal", "clock")}
    homes["clock"] = rng.choice([homes["clock"], "attribute"])
    words = {name: [part.replace("X", name) for part in HOMES[home]] for name, home in homes.items()}
    get = {name: rng.choice(READS).replace("V", parts[3], 1) for name, parts in words.items()}

    def put(name, value):
        return words[name][4].replace("V", value)

    def write(name, value):
        return rng.choice(WRITES).replace("S", put(name, value), 1)

    sign = -1 if rules.clock == "counts down" else 1
    step = [f"cell, info = {get['cell']}, dict()", "reward = self.pay[cell][action]"]
    step += [f"reward += self.tariff[{get['clock']}] * (action == 0)"] * (rules.clock == "looks up")
    step += [f"if (cell, action) == {pump}:", _indented([write("fuel", f"{get['fuel']} + 1")], 4)]
    step += [
        "cell = self.moves[cell][action]",
        write("cell", "cell"),
        write("clock", f"{get['clock']} {'+-'[sign < 0]} 1"),
    ]
    step += [f"reward += 5 * ({get['clock']} == {rules.bonus_at} and cell == {pump[0]})"] * (rules.clock == "pays")
    step += [f"reward += 4 * (self.total >= {threshold} and cell == 0)"] * (threshold is not None)
    step += [f"wins = cell == {get['goal']} and {get['fuel']} >= 2", "reward += 9 * wins"]
    step += [line for line in BOOKS if rng.random() < 0.3 or (threshold is not None and "total" in line)]
    over = f"{get['clock']} <= 0" if sign < 0 else f"{get['clock']} {rng.choice(['>=', '=='])} {length}"
    step += {
        "terminates": [f"return cell, reward, wins or {over}, False, info"],
        "sets a flag": ["late = False", f"if {over}:", "    late = True", "return cell, reward, wins, late, info"],
    }.get(rules.clock, [f"return cell, reward, wins, {over if rules.clock in CLOCKS[1::5] else False}, info"])
    source = SOURCE.format(
        module="\n\n".join(parts[0] for parts in words.values()),
        members=_indented([parts[1] for parts in words.values()], 4),
        init=_indented([parts[2] for parts in words.values()], 8),
        put=_indented([f"if {name!r} in values:\n    {put(name, f'values[{name!r}]')}" for name in words], 8),
        get=", ".join(f"{name}={get[name]}" for name in words),
        step=_indented(step, 8),
        **{"cells": cells, "actions": actions, "length": length, "moves": moves, "pay": pay},
    )
    env = _load(source, f"generated_{seed}", folder).Generated()
    needs_a_limit = rules.clock in ("nothing", "pays", "looks up")
    return rules, gym.wrappers.TimeLimit(env, length) if needs_a_limit else env, source


def _load(source, name, folder):
    (path := folder / f"{name}.py").write_text(source)
    spec = importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
