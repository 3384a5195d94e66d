"""pomcp beside pomdp-py's POMCP, on that package's Tiger and RockSample(5, 5), at equal simulations.

Both agents play in pomdp-py's own environments. Ours plans on the same rules, written as a compiled model.
"""

import contextlib
import io
import random
import time

import numpy as np
import pomdp_py
from pomdp_py.problems.rocksample import rocksample_problem as rocks
from pomdp_py.problems.tiger import tiger_problem as tigers

from olta_gym import OLTA, Model
from olta_gym.experiments.estimates import mean

SIMULATIONS = 1000
PARTICLES = 300
DISCOUNT = 0.95
SIDE = 5
ROCKS = ((1, 1), (3, 0), (2, 3), (4, 2), (0, 4))
NOTHING = 2.0
LISTEN = 2
SAMPLE = 4


def tiger_step(state, action, rng):
    """A state is the tiger's door, and what was heard. Opening a door hides it anew."""
    door = state[0]
    if action == LISTEN:
        return (door, door if rng.random() < 0.85 else 1 - door), -1.0, False
    return (float(rng.integers(2)), float(rng.integers(2))), -100.0 if action == door else 10.0, False


def rock_step(state, action, rng):
    """A state is x, y, the good rocks as bits, and what a check said. Actions 0 to 3 move, and from 5 they check."""
    x, y, good = state[0], state[1], int(state[2])
    reward = 0.0
    said = NOTHING
    if action < SAMPLE:
        x += (1, -1, 0, 0)[action]
        y += (0, 0, -1, 1)[action]
        reward = 10.0 if x == SIDE else 0.0
    for rock in range(len(ROCKS)):
        distance = np.hypot(ROCKS[rock][0] - x, ROCKS[rock][1] - y)
        is_good = good >> rock & 1
        if action == SAMPLE and distance == 0:
            reward = 10.0 if is_good else -10.0
            good &= ~(1 << rock)
        if action == SAMPLE + 1 + rock:
            said = float(is_good if rng.random() < (1 + 2 ** (-distance / 20)) / 2 else 1 - is_good)
    return (x, y, float(good), said), reward, x == SIDE


def rock_mask(state):
    return True, state[0] > 0, state[1] > 0, state[1] < SIDE - 1, True, True, True, True, True, True


def last_number(state, rng):
    return state[-1]


class Tiger:
    episodes = 400  # one wrong door costs as much as ten right ones earn
    steps = 20
    depth = 5
    their_exploration = 110  # the range of the rewards, as in the paper
    actions = [tigers.TigerAction(name) for name in ("open-left", "open-right", "listen")]
    model = Model(tiger_step, 3, compiled=True, observe=last_number, prior=lambda rng: (rng.integers(2), NOTHING))

    def problem(self):
        states = [tigers.TigerState("tiger-left"), tigers.TigerState("tiger-right")]
        return tigers.TigerProblem(0.15, random.choice(states), pomdp_py.Particles(states * (PARTICLES // 2)))

    def number_of(self, observation):
        return float(observation.name == "tiger-right")


class RockSample:
    episodes = 60
    steps = 50
    depth = 30
    their_exploration = 20
    actions = [rocks.MoveEast, rocks.MoveWest, rocks.MoveNorth, rocks.MoveSouth, rocks.SampleAction()]
    actions += [rocks.CheckAction(rock) for rock in range(len(ROCKS))]
    model = Model(
        rock_step,
        len(actions),
        mask=rock_mask,
        compiled=True,
        observe=last_number,
        prior=lambda rng: (0, 2, rng.integers(2 ** len(ROCKS)), NOTHING),
    )

    def problem(self):
        states = [rocks.State((0, 2), [rocks.RockType.random() for _ in ROCKS]) for _ in range(PARTICLES + 1)]
        places = {place: rock for rock, place in enumerate(ROCKS)}
        return rocks.RockSampleProblem(SIDE, len(ROCKS), states[0], places, pomdp_py.Particles(states[1:]))

    def number_of(self, observation):
        return {"good": 1.0, "bad": 0.0, None: NOTHING}[observation.quality]


class Theirs:
    def __init__(self, task, problem, seed):
        self.agent = problem.agent
        self.planner = pomdp_py.POMCP(
            max_depth=task.depth,
            discount_factor=DISCOUNT,
            num_sims=SIMULATIONS,
            planning_time=-1,
            exploration_const=task.their_exploration,
            rollout_policy=problem.agent.policy_model,
        )

    def act(self, action, observation):
        """Return the next action, and the simulations that it took."""
        if action is not None:
            self.agent.update_history(action, observation)
            try:
                with contextlib.redirect_stdout(io.StringIO()):
                    self.planner.update(self.agent, action, observation)
            except ValueError:  # no simulation made this observation, so it is left out
                moved = [self.agent.transition_model.sample(state, action) for state in self.agent.belief.particles]
                self.agent.set_belief(pomdp_py.Particles(moved))
                self.agent.tree = None
        return self.planner.plan(self.agent), SIMULATIONS


class Ours:
    criterion = "periodic:1"

    def __init__(self, task, problem, seed):
        self.task = task
        settings = {"budget": SIMULATIONS, "horizon": task.depth, "discount": DISCOUNT, "particles": PARTICLES}
        self.agent = OLTA(task.model, self.criterion, planner="pomcp", seed=seed, **settings)

    def act(self, action, observation):
        index = self.agent.act(NOTHING if action is None else self.task.number_of(observation))
        has_searched = self.agent.last_decision.model_calls > PARTICLES
        return self.task.actions[index], SIMULATIONS if has_searched else 0


class OursWithReuse(Ours):
    criterion = "auto"


def play(task, kind, seed):
    """Return the discounted return, the seconds of thinking, the decisions, and those that made no search."""
    random.seed(seed)
    problem = task.problem()
    agent = kind(task, problem, seed)
    action = observation = None
    total = seconds = 0.0
    free = 0
    for step in range(task.steps):
        started = time.process_time()
        action, simulations = agent.act(action, observation)
        seconds += time.process_time() - started
        free += not simulations
        total += DISCOUNT**step * problem.env.state_transition(action, execute=True)
        observation = problem.env.provide_observation(problem.agent.observation_model, action)
        if getattr(problem.env.state, "terminal", False):
            break
    return total, seconds, step + 1, free


if __name__ == "__main__":
    print("| problem | agent | discounted return | µs for a simulation | decisions with no search |")
    for task in (Tiger(), RockSample()):
        play(task, OursWithReuse, 0)  # it compiles
        for name, kind in [("pomdp-py", Theirs), ("`pomcp`", Ours), ("`pomcp` with `auto`", OursWithReuse)]:
            results = [play(task, kind, 1000 + episode) for episode in range(task.episodes)]
            returns, seconds, decisions, free = np.transpose(results)
            each = f"{1e6 * seconds.sum() / decisions.sum() / SIMULATIONS:.1f}"
            cells = [type(task).__name__, name, str(mean(returns)), each, f"{free.sum() / decisions.sum():.0%}"]
            print("|", " | ".join(cells), "|", flush=True)
