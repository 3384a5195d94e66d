"""What Python can copy, a twin copies rightly. What nothing can copy is left to a snapshot, or refused by name."""

import copy
import ctypes
import dataclasses
import datetime
import enum
import functools
import random
import types
import weakref

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import simpy
from helpers import Game, predictions, trace
from scipy import stats

from olta_gym import OLTA, OLUCT, Model, register_snapshot
from olta_gym.adapters.engines.registry import Engines
from olta_gym.adapters.features import as_key
from olta_gym.adapters.twin.attributes.copying import Copier
from olta_gym.adapters.twin.attributes.keys import KeyMaker, differences, without
from olta_gym.adapters.twin.generators import PlannersNoise
from olta_gym.compiled.rng import PythonRandom

Side = enum.Enum("Side", "left right")


class Box:
    def __init__(self, value=0):
        self.value = value

    def add(self, amount):
        self.value += amount


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    value: object


@pytest.fixture
def copier():
    noise = PythonRandom()
    return Copier(PlannersNoise(noise), Engines(noise.generator, False, True))


def table(last=2.0):
    days = pd.date_range("2020-01-01", periods=3, tz="UTC")
    columns = {"price": [0.0, 1.0, last], "name": list("abc"), "kind": pd.Categorical([1, 2, 1]), "day": days}
    return pd.DataFrame(columns, index=days)


#: Each makes a value that is another for another number.
VALUES = {
    "frame": table,
    "series": lambda n: table(n)["price"],
    "labels": lambda n: pd.Series([1, 2], index=["a", str(n)]),
    "enums in a frame": lambda n: pd.DataFrame({"side": [list(Side)[n]]}),
    "dates": lambda n: np.array(["2020-01-01", f"202{n}-02-02"], "datetime64[D]")[1:],
    "date": lambda n: [datetime.date(2020, 1, 1 + n)],
    "frozen": lambda n: Frozen(np.array([n])),
    "read-only dict": lambda n: types.MappingProxyType({"n": [n]}),
    "object": lambda n: Box({"n": n}),
}


@pytest.mark.parametrize("name", VALUES)
def test_a_copy_has_the_key_of_its_original_and_another_value_has_not(name, copier):
    one, other = VALUES[name](0), VALUES[name](1)
    first, second = (copier.thaw(copier.freeze(one)) for _ in range(2))
    assert first is not one and as_key(first) == as_key(one) != as_key(other)
    keys = [KeyMaker(copier).of(value) for value in (first, second, copier.thaw(copier.freeze(other)))]
    assert keys[0] == keys[1] != keys[2]


def test_keys_tell_where_they_differ_and_can_leave_a_place_out(copier):
    one, other = (KeyMaker(copier).of(Box({"units": [Box(n), Box(5)], "day": n})) for n in (1, 2))
    places = [(".value", "['units']", "[*]", ".value"), (".value", "['day']")]
    assert set(differences(one, other, ())) == set(places)
    assert without(one, places[0]) != without(other, places[0])
    assert functools.reduce(without, places, one) == functools.reduce(without, places, other)


def test_weak_references_lead_to_the_copies(copier):
    box = Box()
    weak = [weakref.ref(box), weakref.WeakMethod(box.add), weakref.WeakSet([box])]
    weak += [weakref.WeakValueDictionary(it=box), weakref.WeakKeyDictionary({box: 1}), weakref.proxy(box)]
    copied, (reference, method, members, values, keys, proxy) = copier.thaw(copier.freeze((box, weak)))
    method()(3)
    assert [reference(), *members, *values.values(), *keys] == [copied] * 4
    assert (proxy.value, box.value) == (3, 0)


class Following(Game):
    """It shows what `read` gives after each `write`."""

    def step(self, action):
        self.write(action)
        return np.array([float(self.read())]), 0.0, False, False, {}


class Ledger(Following):
    def __init__(self):
        self.all = pd.DataFrame({"cash": np.arange(500.0)})
        self.recent = self.all.iloc[:3].copy()

    def write(self, action):
        self.recent.loc[1, "cash"] += action + self.all.loc[7, "cash"]

    def read(self):
        return self.recent["cash"].sum()


class Watching(Following):
    """It holds the box only weakly."""

    def __init__(self, box):
        self.box = weakref.ref(box)

    def write(self, action):
        self.box().add(1 + action)

    def read(self):
        return self.box().value


class Memoizing(Following):
    def __init__(self):
        self.count, self.read = 0, functools.lru_cache(self.doubled)

    def doubled(self):
        return 2 * self.count

    def write(self, action):
        self.read.cache_clear()
        self.count += 1 + action


class MemoizingInItsClass(Following):
    count = 0

    @functools.cache  # noqa: B019
    def doubled(self):
        return 2 * self.count

    def write(self, action):
        self.count = self.doubled() % 7 + 1 + action
        self.doubled.cache_clear()

    def read(self):
        return self.doubled()


class Counter:
    """Only its own method can copy it."""

    def __init__(self, value):
        self.pointer = ctypes.pointer(ctypes.c_int(value))

    def __deepcopy__(self, memo):
        return Counter(self.pointer[0])


class Counting(Following):
    def __init__(self):
        self.parts = [Counter(0)]

    def write(self, action):
        self.parts[0].pointer[0] += 1 + action

    def read(self):
        return self.parts[0].pointer[0]


class Bunch(dict):
    def __init__(self, **entries):
        super().__init__(entries)
        self.__dict__ = self


class Tagged(np.ndarray):
    def __array_finalize__(self, source):
        self.step = getattr(source, "step", 0)


class Indexed:
    def __init__(self):
        self.__setstate__({"box": Box()})

    def __setstate__(self, state):
        self.box = state["box"]
        self.by_id = {id(self.box): self.box}


class Assorted(Following):
    """It moves a number through objects that share memory, or that mend themselves when they are copied."""

    def __init__(self):
        self.bunch, self.grid, self.indexed = Bunch(n=0), np.zeros(4), Indexed()
        self.windows, self.tagged = np.lib.stride_tricks.sliding_window_view(self.grid, 2), np.zeros(1).view(Tagged)
        self.tagged.step = 1

    def write(self, action):
        self.bunch.n += self.tagged.step + action
        self.grid[2] = self.bunch["n"]
        self.indexed.by_id[id(self.indexed.box)].add(self.windows[1, 1])

    def read(self):
        return self.indexed.box.value


class Walker:
    def __init__(self, place):
        self.place, self.steps = place, self.walk()

    def walk(self):
        while True:
            self.place += 1
            yield

    def __deepcopy__(self, memo):
        return Walker(self.place)


class Walking(Following):
    def __init__(self):
        self.walker = Walker(0)

    def write(self, action):
        next(self.walker.steps)

    def read(self):
        return self.walker.place


@pytest.mark.filterwarnings("ignore:.*bookkeeping=", "ignore:.*see a hidden state")
@pytest.mark.parametrize("kind", [Ledger, Watching, Memoizing, MemoizingInItsClass, Counting, Assorted, Walking])
def test_each_real_step_was_simulated_and_the_live_env_is_untouched(kind):
    boxes = []

    def make():
        boxes.append(Box())
        return kind(boxes[-1]) if kind is Watching else kind()

    assert not predictions(make, steps=6).any()


PRESSES = [0]


def test_a_global_behind_a_method_whose_name_is_put_together_is_borrowed():
    class Dispatching(Game):
        def reward(self, action):
            return getattr(self, f"on_{action}")()

        def on_0(self):
            return 0.0

        def on_1(self):
            PRESSES[0] += 1
            return 1.0

    with pytest.warns(UserWarning, match="PRESSES"):
        trace(env := Dispatching(), OLTA(env, max_calls=30, seed=0), 3)
    assert PRESSES == [3]


class Dice(random.Random):
    def roll(self):
        return self.randint(1, 6)


@pytest.mark.parametrize(
    ("trouble", "words"), [(lambda env: Dice(), "Dice has its own roll"), (vars, "shares another")]
)
def test_what_no_copy_could_keep_is_refused(trouble, words):
    class Odd(Game):
        def reward(self, action):
            return self.part.roll()

    env = Odd()
    env.part = trouble(env)
    with pytest.raises(ValueError, match=f"cannot plan on Odd.*{words}"):
        OLTA(env, seed=0).act(env.reset()[0])


class Trading(Game):
    def __init__(self, changes=(0, 1, -1, 1)):
        self.frame = pd.DataFrame({"change": changes * 200})

    def reward(self, action):
        return action * float(self.frame["change"].iloc[int(self.x[0])])


def test_plans_read_the_frame_that_the_env_holds_now():
    agent = OLUCT(env := Trading(), budget=2, horizon=0, seed=0)
    assert [action for action, _ in trace(env, agent, 3)] == [1, 0, 1]
    env.frame = -env.frame
    assert [action for action, _ in trace(env, agent, 3)] == [0, 1, 0]
    env.frame.loc[1, "change"] = 5
    assert [action for action, _ in trace(env, agent, 3)] == [1, 1, 0]


def test_a_librarys_object_brings_none_of_the_real_noise_along():
    class Coin(Game):
        coin = stats.bernoulli(0.5)

        def reward(self, action):
            return float(action == self.coin.rvs())

    env = Coin()
    env.coin = copy.deepcopy(Coin.coin)
    env.coin.random_state = 1
    agent, (obs, _) = OLUCT(env, budget=2, horizon=0, seed=0), env.reset()
    assert sum(env.step(agent.act(obs))[1] for _ in range(60)) < 45


def test_a_models_state_may_be_a_frozen_dataclass_of_arrays():
    def step(state, action, rng):
        return Frozen(state.value + 2 * action - 1), -abs(state.value[0]), False

    assert OLTA(Model(step, 2), max_calls=100, seed=0).act(Frozen(np.array([3]))) == 0


class Line:
    """A machine makes a part in each hour for which it is on."""

    def __init__(self, parts):
        self.parts, self.is_on = parts, False
        self.start()

    def start(self):
        self.clock = simpy.Environment()
        self.process = self.clock.process(self.run())

    def run(self):
        while True:
            yield self.clock.timeout(0.75)
            self.parts += self.is_on
            yield self.clock.timeout(0.25)


class Factory(Game):
    def reset(self, **arguments):
        self.line = Line(0)
        return super().reset(**arguments)

    def step(self, action):
        self.line.is_on = bool(action)
        self.line.clock.run(until=self.line.clock.now + 1)
        return np.array([float(self.line.parts)]), -abs(self.line.parts - 2), False, False, {}


def restart_in_place(env, parts):
    env.line.parts = parts
    env.line.start()


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("restore", [restart_in_place, lambda env, parts: setattr(env, "line", Line(parts))])
def test_a_snapshot_is_enough_for_simpy(restore, workers):
    kind = type("Restored", (Factory,), {})
    register_snapshot(kind, save=lambda env: env.line.parts, restore=restore)
    env = gym.wrappers.TimeLimit(kind(), 4)
    with OLTA(env, planner="beam", workers=workers, seed=0) as agent:
        assert [action for action, _ in trace(env, agent, 8)] == [1, 1, 0, 0] * 2


def test_what_restore_does_not_supply_is_named():
    kind = type("Forgetful", (Factory,), {})
    register_snapshot(kind, save=lambda env: env.line.parts, restore=lambda env, n: setattr(env.line, "parts", n))
    with pytest.raises(ValueError, match="'line.clock', which cannot be copied; make it anew in the restore"):
        OLTA(env := kind(), seed=0).act(env.reset()[0])


def test_with_no_snapshot_a_generator_is_refused_if_steps_name_it():
    with pytest.raises(ValueError, match="(?s)cannot plan on Factory: its attribute 'line.*register_snapshot"):
        OLTA(env := Factory(), seed=0).act(env.reset()[0])
    env = Game()
    env.unused = (number for number in range(3))
    assert OLUCT(env, budget=2, horizon=0, seed=0).act(env.reset()[0]) == 1


def test_a_step_that_makes_a_generator_is_refused():
    class Lazy(Game):
        def reward(self, action):
            self.pending = (number for number in range(3))
            return 0.0

    with pytest.raises(ValueError, match="cannot plan on Lazy: a step makes something that cannot be copied"):
        OLTA(env := Lazy(), seed=0).act(env.reset()[0])


def test_a_part_that_a_second_env_lends_is_named():
    class Calibrated(Game):
        def __init__(self):
            self.gain = ctypes.pointer(ctypes.c_double(2))

        def reward(self, action):
            return self.gain[0] * action

    with pytest.warns(UserWarning, match="gain of Calibrated cannot be copied, so plans use that of a second env"):
        assert OLUCT(env := Calibrated(), budget=2, horizon=0, seed=0).act(env.reset()[0]) == 1
