"""Models that step many states at once."""

import numpy as np
import pytest
from gymnasium import spaces

from olta_gym import HOLOP, OLTA, OLUCT, UCT, Model

pytestmark = pytest.mark.filterwarnings("ignore:within ")
PUSH = spaces.Box(-1, 1, (1,), np.float32)


class Line:
    """Towards 5, where the episode ends. It notes the size of each batch."""

    def __init__(self, shrink=1.0):
        self.sizes, self.shrink = [], shrink

    def __call__(self, places, moves, rng):
        assert (places < 5).all(), "an episode that had ended was stepped"
        self.sizes.append(len(places))
        places = places * self.shrink + moves.reshape(places.shape)
        return places, -np.ones(len(places)), places >= 5


def steps_to_the_end(agent, step, place=0.0):
    for steps in range(1, 30):
        places, _, ended = step(np.array([place]), np.array([agent.act(place)]), None)
        if ended[0]:
            return steps
        place = places[0]


@pytest.mark.parametrize(
    ("planner", "shrink", "actions"),
    [("graph", 1, [-1, 0, 1]), ("beam", 0.99, [-1, 0, 1]), ("cem", 0.99, PUSH), (None, 1, [-1, 0, 1])],
)
def test_planners_pass_populations_and_each_row_is_a_call(planner, shrink, actions):
    model = Line(shrink)
    agent = OLTA(Model(model, actions, batched=True), planner=planner, max_calls=5000, seed=0)
    assert steps_to_the_end(agent, Line(shrink)) == (5 if shrink == 1 else 6)
    assert agent.stats.model_calls == sum(model.sizes) > 2 * len(model.sizes)


@pytest.mark.parametrize(("kind", "actions"), [(OLUCT, [-1, 0, 1]), (UCT, [-1, 0, 1]), (HOLOP, PUSH)])
def test_tree_planners_play_as_on_the_plain_model(kind, actions):
    model, plain = Line(), Line()

    def one(place, move, rng):
        return tuple(part[0] for part in plain(np.array([place]), np.array([move]), rng))

    agents = kind(Model(model, actions, batched=True), budget=60, seed=0), kind(Model(one, actions), budget=60, seed=0)
    for place in (0.0, 3.0):
        assert agents[0].act(place) == agents[1].act(place)
        assert agents[0].tree.values == pytest.approx(agents[1].tree.values, nan_ok=True)
    assert set(model.sizes) == {1} and len(model.sizes) == len(plain.sizes)


@pytest.mark.parametrize("planner", ["graph", "beam", "cem", "oluct"])
def test_hooks_take_batches_and_masks_hold(planner):
    sizes = []

    def step(cells, moves, rng):
        assert cells.dtype.kind == "i" and mask(cells)[np.arange(len(cells)), moves].all()
        return cells + moves + 1, np.zeros(len(cells)), np.zeros(len(cells), bool)

    def mask(cells):
        return np.arange(3) != cells[:, None] % 3

    def leaf(cells):
        sizes.append(len(cells))
        return cells[:, None]

    agent = OLTA(Model(step, 3, mask=mask, batched=True), planner=planner, leaf_value=leaf, horizon=2, seed=0)
    actions = [agent.act(0), agent.reset(), agent.act(2)]
    assert max(sizes) == 1 if planner == "oluct" else max(sizes) > 1 and actions == [2, None, 1]


def test_a_batched_policy_seeds_the_population():
    def step(places, pushes, rng):
        return places + 1, 1.0 * (abs(pushes[:, 0] - np.sin(places)) < 1e-4), np.zeros(len(places), bool)

    agent = OLTA(
        Model(step, PUSH, batched=True), planner="cem", rollout_policy=lambda places: np.sin(places)[:, None], seed=0
    )
    assert [agent.act(place)[0] for place in (1.0, 2.0)] == pytest.approx(np.sin([1, 2]), abs=1e-4)


@pytest.mark.parametrize("planner", ["graph", "beam", "cem", "oluct"])
@pytest.mark.filterwarnings("ignore:the best plan ends the episode")
def test_a_step_may_change_its_inputs_and_reuse_its_outputs(planner):
    rewards, ended = np.zeros(100_000), np.zeros(100_000, bool)

    def tidy(places, moves, rng):
        places = np.clip(places + moves, -6, 6)
        return places, -abs(places[:, 0] - 2) - abs(places[:, 1]), places[:, 0] < -4

    def careless(places, moves, rng):
        count = len(places)
        places[:], rewards[:count], ended[:count] = tidy(places, moves, rng)
        moves *= 0
        return places, rewards[:count], ended[:count]

    def plans(step):
        model = Model(step, [(1, 0), (-1, 0), (0, 1), (0, -1)], batched=True)
        agent, start = OLTA(model, planner=planner, max_calls=900, seed=0), np.array([0.0, 3.0])
        return agent.act(start), agent.last_decision.plan, agent.tree.values.tobytes(), start.tolist()

    assert plans(careless) == plans(tidy)


def test_tensors_and_read_only_arrays_are_taken_and_whole_numbers_widen():
    class Tensor:
        def __init__(self, array):
            self.array = array

        def detach(self):
            return self

        def cpu(self):
            self.array.flags.writeable = False
            return self.array

    def step(places, moves, rng):
        places += 0
        places = places + 0.5 * moves[:, None]
        return Tensor(places), Tensor(-abs(places[:, 0] - 1)), [0] * len(places)

    agent = OLTA(Model(step, [-1, 0, 1], batched=True), planner="beam", horizon=4, seed=0)
    assert agent.act((0,)) == 1 and agent.last_decision.plan == [1, 1, 0, 0]
    assert agent.tree.child(1).states[0] == [0.5]


@pytest.mark.parametrize("planner", ["graph", "beam", "cem", "oluct"])
@pytest.mark.parametrize(
    ("output", "spoil", "message"),
    [
        (0, lambda states: states[:, :1], r"the states that step returns must have shape \(\d+, 2\)"),
        (0, lambda states: states * np.nan, "the states that step returns must be finite.*NaN"),
        (1, lambda rewards: rewards[1:], r"the rewards that step returns must have shape \(\d+,\)"),
        (1, lambda rewards: rewards[:, None], "the rewards that step returns must have shape"),
        (1, lambda rewards: rewards * np.nan, "the rewards that step returns must be finite.*NaN"),
        (2, lambda ended: False, r"the terminated that step returns must have shape .* got shape \(\)"),
        (2, lambda ended: ended * np.nan, "the terminated that step returns must be finite"),
    ],
)
def test_a_bad_output_is_named(planner, output, spoil, message):
    def step(states, actions, rng):
        outputs = [states + 1, states[:, 0] * 1, np.zeros(len(states), bool)]
        outputs[output] = spoil(outputs[output])
        return outputs

    expected = pytest.raises(ValueError, match=message)
    if planner == "cem" and "NaN" in message:  # it marks a forbidden step
        expected = pytest.warns(UserWarning, match="every simulated run.*NaN")
    with expected:
        OLTA(Model(step, 2, batched=True), planner=planner, max_calls=500, seed=0).act([0.0, 0.0])


def test_bad_input():
    with pytest.raises(ValueError, match="batched or compiled"):
        Model(Line(), 2, batched=True, compiled=True)
    agent = OLTA(Model(Line(), 2, batched=True), max_calls=200, seed=0)
    agent.act(0.0)
    for obs, message in [([0.0, 1.0], "one state"), (np.nan, "NaN"), ("a", "numbers"), (2**60, r"2\*\*53")]:
        with pytest.raises((TypeError, ValueError), match=message):
            agent.act(obs)
