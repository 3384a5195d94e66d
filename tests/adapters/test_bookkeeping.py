"""What a user declares as bookkeeping, and the hints about that and about hidden states."""

import time
import types
import warnings

import gymnasium as gym
import pytest
from helpers import make, trace

import olta_gym
from olta_gym import OLTA, OLUCT, Model
from olta_gym.agents.agent import insides

JOURNAL = []


class Ring(gym.Env):
    """Five cells in a ring, of which one pays."""

    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.total, self.history, self.stats = 0, 0.0, [], {"best": 0, "rate": 1}
        self.units = [types.SimpleNamespace(log=[]) for _ in range(2)]
        return self.cell, {}

    def step(self, action):
        self.cell = (self.cell + 2 * int(action) - 1) % 5
        reward = self.pay() * self.stats["rate"]
        self.keep_books(reward)
        return self.cell, reward, False, False, {}

    def pay(self):
        return float(self.cell == 2)

    def keep_books(self, reward):
        pass


def add_to_total(env, reward):
    env.total += reward + env.cell / 7


def stamp(env, reward):
    env.stamp = time.perf_counter_ns()


def count_best(env, reward):
    env.stats["best"] += env.cell


BOOKS = {
    "total": add_to_total,
    "stamp": stamp,
    "stats['best']": count_best,
    "history": lambda env, reward: env.history.append(env.cell),
    "units[*].log": lambda env, reward: env.units[env.cell % 2].log.append(reward),
    "JOURNAL": lambda env, reward: JOURNAL.append(env.cell),
}


def keeping(name):
    return gym.wrappers.TimeLimit(type("Keeping", (Ring,), {"keep_books": BOOKS[name]})(), 20)


def played(env, **settings):
    agent = OLTA(env, seed=0, **settings)
    return trace(env, agent, 40), agent.settings.planner, agent.stats.model_calls


def said(env, steps=3, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trace(env, OLTA(env, max_calls=100, seed=0, **settings), steps)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("name", BOOKS)
def test_it_is_hinted_at_once_and_costs_no_calls_when_it_is_declared(name):
    (hint,) = said(keeping(name))
    assert hint.endswith(f"bookkeeping={[name]}")
    assert played(keeping(name), bookkeeping=[name]) == played(gym.wrappers.TimeLimit(Ring(), 20))


def test_a_planner_that_compares_no_states_gets_no_hint():
    assert OLUCT(env := keeping("total"), budget=9, horizon=2, seed=0).act(env.reset()[0]) == 1


def test_a_declared_history_is_not_in_a_saved_state_and_gets_no_simulated_step():
    def size(steps):
        agent, (obs, _) = OLTA(env := keeping("history").env, bookkeeping="history", max_calls=99, seed=0), env.reset()
        env.history += [1] * steps
        agent.act(obs)
        assert env.history == [1] * steps
        return insides(agent).link.twin.size(insides(agent).state.saved)

    assert size(5000) == size(0)


@pytest.mark.filterwarnings("ignore:.*see a hidden state")
def test_a_history_that_steps_read_does_not_grow_with_the_calls():
    lengths = []

    class Reading(Ring):
        def keep_books(self, reward):
            self.history.append(reward)

        def step(self, action):
            return len(self.history), *super().step(action)[1:]

    env = Reading()
    env.observation_space = gym.spaces.Discrete(10**6)
    agent = OLUCT(env, bookkeeping=["history"], budget=300, horizon=0, leaf_value=lambda n: lengths.append(n) or 0)
    agent.act(env.reset()[0])
    assert len(lengths) >= 300 and max(lengths) < 30


def test_a_declared_name_for_a_part_of_the_state_leaves_that_part_in_the_state():
    class Remembering(Ring):
        cell = property(lambda env: env.place[0], lambda env, cell: setattr(env, "place", [cell]))

        def keep_books(self, reward):
            self.last = self.stats["best"] = self.place

    env = gym.wrappers.TimeLimit(Remembering(), 20)
    assert played(env, bookkeeping=["last", "stats['best']"]) == played(gym.wrappers.TimeLimit(Ring(), 20))


def test_a_declared_history_that_steps_index_is_saved_after_all():
    class Indexing(Ring):
        def keep_books(self, reward):
            self.history.append([])
            self.history[int(self.total)].append(reward)
            self.total += 1

    env = gym.wrappers.TimeLimit(Indexing(), 20)
    steps, *_ = played(env, bookkeeping=["history", "total"])
    assert [cell for _, cell in steps][1::2] == [2] * 20


def test_a_wrappers_attribute_can_be_declared_with_or_without_its_class():
    class Summing(gym.Wrapper):
        earned = 0.0

        def step(self, action):
            result = self.env.step(action)
            self.earned += result[1] + result[0] / 7
            return result

    plain = played(gym.wrappers.TimeLimit(Ring(), 20))
    for name in ("earned", "Summing.earned"):
        assert played(gym.wrappers.TimeLimit(Summing(Ring()), 20), bookkeeping=[name]) == plain


class Secret(Ring):
    """Each step draws the cell that will pay next."""

    lucky = 0

    def pay(self):
        reward = float(self.cell % 2 == self.lucky)
        self.lucky = int(self.np_random.integers(2))
        return reward


def test_a_hidden_state_is_named_once_and_apart_from_the_bookkeeping():
    (warning,) = said(Secret(), 20)
    assert "see a hidden state: lucky, which" in warning
    both = said(type("Both", (Secret,), {"keep_books": add_to_total})())
    assert "see a hidden state: lucky, which" in both[0] and both[1].endswith("bookkeeping=['total']")


def test_a_declaration_that_the_trial_refutes_is_warned_of():
    (warning,) = said(Secret(), bookkeeping=["lucky"])
    assert warning.startswith("lucky is declared as bookkeeping, but")


def test_what_only_a_drawing_changes_is_hinted_at_and_keeps_the_plan_when_it_is_declared():
    class Drawn(Ring):
        render_mode, frames = "human", 0

        def keep_books(self, reward):
            if self.render_mode == "human":
                self.frames += 1

    (hint,) = said(Drawn(), 9)
    assert hint.endswith("bookkeeping=['frames']")
    assert played(Drawn(), bookkeeping=["frames"]) == played(Ring())


@pytest.mark.parametrize(
    ("declared", "words"),
    [
        (["totl"], "has no totl .did you mean 'total'"),
        (["units[*].logs"], "has no logs"),
        (["log"], "Ring has no log"),
        (["stats['bset']"], "dict has no bset .did you mean 'best'"),
        (["np_random"], "is a property"),
        (["units[0]"], "takes names such as"),
        ([""], "takes names such as"),
        ([3], "must be a list of names"),
        (True, "must be a list of names"),
    ],
)
def test_a_bad_name_is_refused(declared, words):
    with pytest.raises((TypeError, ValueError), match=words):
        OLTA(env := Ring(), bookkeeping=declared, seed=0).act(env.reset()[0])


def test_it_is_refused_where_nothing_is_copied():
    for env in (make("TrackDiscrete"), Model(lambda state, action, rng: (state, 0, False), 2)):
        with pytest.raises(ValueError, match="bookkeeping"):
            OLTA(env, bookkeeping=["total"])


@pytest.mark.slow
def test_workers_play_the_same_with_it():
    env = keeping("history")
    with OLTA(env, planner="beam", bookkeeping=["history"], workers=2, seed=0) as agent:
        assert trace(env, agent, 5) == trace(env, OLTA(env, planner="beam", bookkeeping=["history"], seed=0), 5)


def test_a_sweep_takes_a_list_of_names_as_one_value(tmp_path):
    settings = {"bookkeeping": ["total", "history"]}
    envs = {"ring": lambda: keeping("total")}
    table = olta_gym.sweep(envs, ["olta"], agent_settings=settings, episodes=1, out=tmp_path, jobs=1, report=False)
    assert len(table.read_text().splitlines()) == 2
