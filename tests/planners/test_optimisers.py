"""Each optimiser alone, on rollouts that the test makes itself."""

from functools import partial

import numpy as np
import pytest
from gymnasium import spaces
from scipy import linalg, optimize, signal

from olta_gym.actions import make_actions
from olta_gym.model import TERMINATED
from olta_gym.planners.trajectory.coding import Coding
from olta_gym.planners.trajectory.crossover import cross_over, stopped_in_time
from olta_gym.planners.trajectory.memory import Experience, Memory, Samples
from olta_gym.planners.trajectory.optimisers import riccati
from olta_gym.planners.trajectory.optimisers.cross_entropy import CrossEntropy
from olta_gym.planners.trajectory.optimisers.icem import ICEM, coloured_noise
from olta_gym.planners.trajectory.optimisers.ilqg import ILQG
from olta_gym.planners.trajectory.optimisers.mppi import MPPI
from olta_gym.planners.trajectory.optimisers.regression import LocalRegression
from olta_gym.planners.trajectory.optimisers.regulator import Regulator
from olta_gym.planners.trajectory.optimisers.windows import Holds, Labels, Shifts
from olta_gym.planners.trajectory.plans import Incumbent, Plan, Rollout
from olta_gym.planners.trajectory.schedule import Schedule

TWO_AXES = Coding(make_actions(spaces.Box(-1, 1, (2,))))
SWITCHES = Coding(make_actions(spaces.MultiBinary(13)))


def simulate(step, start, plan, experience=None):
    """`step(time, state, action)` gives the next state, the reward and whether the episode ends."""
    features = [np.array(start, float)]
    actions = []
    rewards = []
    ended = False
    while len(actions) < len(plan.offsets) and not ended:
        time = len(actions)
        feedback = 0 if plan.gains is None else plan.gains[time] @ features[-1]
        actions.append((plan.offsets[time] + feedback).clip(-1, 1))
        state, reward, ended = step(time, features[-1], actions[-1])
        features.append(state)
        rewards.append(reward)
    if experience:
        inputs = np.column_stack([features[:-1], actions])
        outputs = np.column_stack([np.diff(features, axis=0), rewards])
        experience.steps.add(Samples(inputs, outputs, np.arange(len(inputs)), np.arange(len(inputs))))
    arrays = map(np.array, (actions, features, rewards))
    return Rollout(*arrays, features[1:], TERMINATED * ended, sum(rewards)).padded(plan)


def optimise(optimiser, step, start, shape, rounds, experience=None):
    best = simulate(step, start, Plan(np.zeros(shape)), experience)
    for _ in range(rounds):
        plans = optimiser.propose(Incumbent(best, None, 0, False, False, ends_early=bool(best.end)), 1, 200).plans
        rollouts = [simulate(step, start, plan, experience) for plan in plans]
        if rollouts:
            optimiser.learn(rollouts, np.array([one.value - best.value for one in rollouts]))
        best = max([best, *rollouts], key=lambda one: one.value)
    return best


def following(targets):
    return lambda time, state, action: (state, -np.square(action - targets[time]).sum(), False)


@pytest.mark.parametrize(
    ("make", "rounds"),
    [
        (lambda rng: ICEM(60, rng), 12),
        (lambda rng: CrossEntropy(600, rng), 12),
        (Shifts, 600),
    ],
)
def test_a_sampler_finds_a_smooth_curve(make, rounds):
    targets = 0.7 * np.sin(np.arange(8) / 2)[:, None]
    best = optimise(make(np.random.default_rng(0)), following(targets), [0], (8, 1), rounds)
    assert -best.value < 0.05 * np.square(targets).sum()


def test_holds_find_a_corner_of_the_box_exactly():
    best = optimise(Holds(TWO_AXES, np.random.default_rng(0)), following(np.tile([1, -1], (20, 1))), [0], (20, 2), 300)
    assert best.value == 0


@pytest.mark.parametrize("space", [spaces.MultiDiscrete([5] * 6), spaces.MultiBinary(13), spaces.Discrete(11)])
def test_labels_find_choices_that_have_no_order(space):
    coding = Coding(make_actions(space))
    space.seed(0)
    targets = [space.sample() for _ in range(3)]

    def step(time, state, action):
        return state, -np.count_nonzero(np.rint(coding.decode(action)) != targets[time]), False

    assert optimise(Labels(coding, np.random.default_rng(0)), step, [0], (3, coding.axes), 300).value == 0


@pytest.mark.parametrize("kind", [Shifts, partial(Holds, SWITCHES), partial(Labels, SWITCHES)])
def test_a_window_holds_every_change(kind):
    rng = np.random.default_rng(0)
    nominal = simulate(following(np.zeros(9)), [0], Plan(rng.uniform(-1, 1, (9, 13))))
    optimiser = kind(rng)
    optimiser.propose(Incumbent(nominal, None, 0, False, False), 1, 50)  # the first turn may change all steps
    for _ in range(100):
        plans, window, _ = optimiser.propose(Incumbent(nominal, None, 0, False, False), 1, 50)
        changed = np.flatnonzero(np.any([plan.offsets != nominal.actions for plan in plans], axis=(0, 2)))
        assert len(changed) and set(changed) <= set(window)
    plans, window, _ = optimiser.propose(Incumbent(nominal, None, 0, False, False), 40, 50)
    assert len(plans) >= 40 and window is None


def test_mppi_gives_the_mean_of_the_optimal_distribution():
    """For a cost (u − c)², that is N(0, σ²) times exp(−cost ÷ λ), wherever the samples are drawn."""
    spread, temperature, target = 0.2, 0.05, 0.3
    step = following([target])
    optimiser = MPPI(4000, np.random.default_rng(0), spread, temperature)
    nominal = simulate(step, [0], Plan(np.array([[0.1]])))
    plans = optimiser.propose(Incumbent(nominal, None, 0, False, False), 1, 4000).plans
    plan = optimiser.learn([simulate(step, [0], one) for one in plans], np.zeros(4000))
    precision = 2 / temperature
    assert plan.offsets.item() == pytest.approx(target * precision / (precision + spread**-2), abs=0.01)


@pytest.mark.parametrize("colour", [0.0, 1.0, 2.0])
def test_coloured_noise_has_unit_variance_and_its_spectrum(colour):
    noise = coloured_noise((2000, 32, 1), np.array([colour]), np.random.default_rng(0))[..., 0]
    frequencies, power = signal.periodogram(noise)
    slope = np.polyfit(np.log(frequencies[1:-1]), np.log(power.mean(axis=0)[1:-1]), 1)[0]
    assert noise.var() == pytest.approx(1, abs=0.05) and slope == pytest.approx(-colour, abs=0.05)


def test_ilqg_solves_a_linear_plant_with_bounds_as_a_general_solver_does():
    a, b = np.array([[1.0, 0.3], [-0.1, 1.05]]), np.array([[0.0, 0.1], [0.3, 0.1]])

    def step(time, x, u):
        return a @ x + b @ u, -(x @ x + 0.2 * u @ u + 0.3 * x[0] * u[0]), False

    def cost(actions):
        return -simulate(step, [3, 0], Plan(actions.reshape(12, 2))).value

    exact = optimize.minimize(cost, np.zeros(24), bounds=[(-1, 1)] * 24)
    experience = Experience()
    best = optimise(ILQG(experience, np.random.default_rng(0)), step, [3, 0], (12, 2), 10, experience)
    assert abs(exact.x).max() == 1 and -best.value == pytest.approx(exact.fun, rel=2e-3)


def test_the_backward_pass_solves_the_riccati_equation_and_minds_the_bounds():
    a, b = np.array([[1.1, 0.2], [0.3, 0.9]]), np.random.default_rng(0).normal(size=(2, 2))

    def solve(bound):
        step = np.hstack([a, b]), np.zeros(2), np.array([0, 0, 9.0, 0]), np.diag([1.0, 1, 3, 3]), -bound, bound
        problem = riccati.LinearQuadratic(*(np.repeat(part[None], 200, axis=0) for part in step))
        return riccati.backward_pass(problem, riccati.CostToGo(np.zeros(2), np.zeros((2, 2))))

    cost = linalg.solve_discrete_are(a, b, np.eye(2), 3 * np.eye(2))
    gain = -np.linalg.solve(3 * np.eye(2) + b.T @ cost @ b, b.T @ cost @ a)
    assert solve(np.full(2, np.inf))[1][0] == pytest.approx(gain, rel=1e-6)
    actions, gains = solve(np.ones(2))
    assert actions[-1] == pytest.approx([-1, 0]) and not gains[-1].any()  # unbounded it would be -3


def test_the_regulator_holds_a_pole_that_pays_only_for_standing():
    def step(time, x, u):
        x = x + 0.1 * np.array([x[1], 10 * np.sin(x[0]) + 20 * u[0]])
        return x, 1.0, abs(x[0]) > 0.5

    assert simulate(step, [0.1, 0], Plan(np.zeros((60, 1)))).value < 12
    assert optimise(Regulator(Experience(), np.random.default_rng(0)), step, [0.1, 0], (60, 1), 6).value == 60


def samples_of(function, count, rng, steps=1):
    inputs = rng.uniform(-2, 2, (count, 2))
    times = np.arange(count) % steps
    return Samples(inputs, function(inputs, times)[:, None], times, np.arange(count))


def test_a_fit_is_local_where_the_function_bends():
    samples = samples_of(lambda x, t: np.sin(2 * x[:, 0]) * x[:, 1], 4000, np.random.default_rng(0))
    points = np.column_stack([np.linspace(-1, 1, 12), np.ones(12)])
    found = LocalRegression(is_quadratic=True).fit(samples, points, np.zeros(12, int))
    slopes = np.column_stack([2 * np.cos(2 * points[:, 0]), np.sin(2 * points[:, 0])])
    assert found.jacobians[:, 0] == pytest.approx(slopes, abs=0.1)
    assert found.hessians[:, 0, 0] == pytest.approx(-4 * np.sin(2 * points[:, 0]), abs=0.5)


def test_a_fit_averages_noise_over_all_samples():
    rng = np.random.default_rng(0)
    samples = samples_of(lambda x, t: x @ [1, -2] + rng.normal(size=len(x)), 4000, rng)
    found = LocalRegression(is_quadratic=False).fit(samples, rng.uniform(-1, 1, (12, 2)), np.zeros(12, int))
    standard_error = 1 / np.sqrt(4000 * 4 / 3)
    assert np.sqrt(np.square(found.jacobians[:, 0] - [1, -2]).mean()) < 4 * standard_error


def test_a_fit_follows_a_price_that_no_feature_shows():
    prices = np.random.default_rng(1).normal(size=12)
    samples = samples_of(lambda x, t: prices[t] * x[:, 1], 1200, np.random.default_rng(0), steps=12)
    found = LocalRegression(is_quadratic=True).fit(samples, np.zeros((12, 2)), np.arange(12))
    assert found.jacobians[:, 0, 1] == pytest.approx(prices, abs=0.01)


def test_the_memory_is_bounded_and_keeps_the_latest_usable_samples():
    memory = Memory()
    for time in range(200):
        outputs = np.full((100, 1), np.inf if time == 199 else 1.0)
        memory.add(Samples(np.zeros((100, 2)), outputs, np.full(100, time), np.arange(100)))
    times = memory.samples().times
    assert 2000 < len(times) < 10_000 and times[-1] == 198 and (np.diff(times) >= 0).all()


def test_crossover_takes_the_detours_that_pay_from_each_rollout():
    prices = [1, 3, 2, 1, 1, 4]

    def trade(actions):
        def step(time, level, action):
            new = (level + action).clip(0, 1)
            return new, prices[time] * (level - new).item(), False

        return simulate(step, [0], Plan(np.array(actions, float)[:, None]))

    (child,) = cross_over(trade([0] * 6), [trade([1, -1, 1, -1, 0, 0]), trade([0, 1, -1, 0, 1, -1])])
    assert child.offsets.ravel().tolist() == [1, -1, 0, 0, 1, -1]
    assert cross_over(trade([1, -1, 0, 0, 1, -1]), [trade([0] * 6)]) == []


def test_a_rollout_that_led_until_it_failed_is_stopped_in_time():
    def climb(push):
        return simulate(lambda time, x, u: (x + u, x[0], x[0] + u[0] > 2.5), [0], Plan(np.full((6, 1), push)))

    (plan,) = stopped_in_time(climb(0.1), [climb(1.0), climb(-1.0)])
    assert plan.offsets.ravel().tolist() == [1, 1, 0, 0, 0, 0]


def test_the_schedule_favours_what_pays_and_shuts_nothing_out():
    schedule = Schedule(3)
    spent = np.zeros(3)
    for _ in range(2000):
        index = schedule.order()[0]
        cost = [1, 10, 3][index]
        spent[index] += cost
        schedule.note(index, float(index == 1), cost, keeps_turn=False)
    shares = spent / spent.sum()
    assert shares[1] > 0.8 and shares.min() > 0.02
