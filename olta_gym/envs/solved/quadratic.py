"""Control with a quadratic cost, solved by the Riccati recursion."""

import numpy as np

from olta_gym.envs.solved.problem import BoxProblem

_TICK = 0.2  # the seconds of one step


class QuadraticProblem(BoxProblem[np.ndarray]):
    """The state x becomes A x + B u, plus any noise, at a cost of |x|² + |u|². The input u follows from the action.

    The solution ignores the bounds of the actions, which are wide enough for optimal play to stay within them.
    """

    largest = 1e4
    #: The input that an action of 1 gives.
    strength: float
    #: Each number of the state is shifted by up to this much in each step, uniformly at random.
    noise = 0.0
    state_matrix: np.ndarray
    input_matrix: np.ndarray

    def input(self, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        """Return the input u that an action gives."""
        return self.strength * action

    def sample_transition(self, action: np.ndarray) -> tuple[np.ndarray, float]:
        push = self.input(self.state, action)
        following = self.state_matrix @ self.state + self.input_matrix @ push
        if self.noise:
            following += self.np_random.uniform(-self.noise, self.noise, len(following))
        return following, -(self.state @ self.state + push @ push)

    def solve(self) -> "Riccati":
        return Riccati(self)

    def set_masses(self, stiffness: np.ndarray, drive: np.ndarray) -> None:
        """Make the state positions and then speeds, with accelerations of `drive @ u − stiffness @ positions`."""
        identity = np.eye(len(stiffness))
        speeds = np.hstack([-_TICK * stiffness, identity])
        positions = np.hstack([identity, 0 * identity]) + _TICK * speeds
        self.state_matrix = np.vstack([positions, speeds])
        self.input_matrix = np.vstack([_TICK**2 * drive, _TICK * drive])


class Riccati:
    """The optimal input is −K x, and one that is off by d loses dᵀ H d. Noise changes neither K nor H."""

    def __init__(self, problem: QuadraticProblem) -> None:
        self._input = problem.input
        self._gains: dict[int, np.ndarray] = {}
        self._hessians: dict[int, np.ndarray] = {}
        a = problem.state_matrix
        b = problem.input_matrix
        cost_to_go = np.zeros_like(a)
        for time in reversed(range(problem.steps)):
            self._hessians[time] = np.eye(problem.axes) + b.T @ cost_to_go @ b
            self._gains[time] = np.linalg.solve(self._hessians[time], b.T @ cost_to_go @ a)
            cost_to_go = np.eye(len(a)) + a.T @ cost_to_go @ (a - b @ self._gains[time])

    def regret(self, time: int, state: np.ndarray, action: np.ndarray) -> float:
        error = self._input(state, action) + self._gains[time] @ state
        return error @ self._hessians[time] @ error


class Servo(QuadraticProblem):
    """Bring two masses on a spring to rest at the origin, with a motor that pushes only the first."""

    steps = 60
    strength = 2.0

    def draw(self, rng: np.random.Generator) -> None:
        spring = rng.uniform(0.5, 3) * np.array([[1, -1], [-1, 1]])
        masses = rng.uniform(0.6, 1.5, (2, 1))
        self.set_masses(spring / masses, np.array([[1], [0]]) / masses)
        angle = rng.uniform(0, 2 * np.pi)
        self.start = np.array([np.cos(angle), np.sin(angle), 0.0, 0.0])


class Platoon(QuadraticProblem):
    """Close up a column of eight trucks. The state is the error of each gap, and the rate at which it changes."""

    steps = 40
    axes = 8
    strength = 2.0

    def draw(self, rng: np.random.Generator) -> None:
        ahead_less_own = np.eye(self.axes, k=-1) - np.eye(self.axes)
        self.set_masses(np.zeros((self.axes, self.axes)), ahead_less_own * rng.uniform(0.6, 1.4, self.axes))
        self.start = np.append(rng.uniform(-1, 1, self.axes), np.zeros(self.axes))


class Building(QuadraticProblem):
    """Hold six rooms in a ring at their set temperature, against random draughts. Every second room has a heat pump."""

    steps = 80
    axes = 3
    strength = 2.5
    noise = 0.3

    def draw(self, rng: np.random.Generator) -> None:
        rooms = np.eye(6)
        across_walls = rooms - np.roll(rooms, 1, axis=1)
        conduction = across_walls.T @ np.diag(rng.uniform(0.05, 0.2, 6)) @ across_walls
        self.state_matrix = 0.99 * rooms - conduction
        self.input_matrix = rooms[:, ::2] * rng.uniform(0.2, 0.4, self.axes)
        self.start = rng.uniform(-1.5, 1.5, 6)


class Arm(QuadraticProblem):
    """Stretch an arm of five joints out level, against gravity. Its inertia depends on its pose.

    The cost is on the accelerations and not on the torques, so feedback linearisation solves it exactly.
    """

    steps = 50
    axes = 5
    strength = 5.0
    largest_offset = 25.0

    def draw(self, rng: np.random.Generator) -> None:
        self.weights = rng.uniform(0.2, 0.5, self.axes)
        self.set_masses(np.zeros((self.axes, self.axes)), np.eye(self.axes))
        self.start = np.append(rng.uniform(-1.5, 1.5, self.axes), np.zeros(self.axes))

    def input(self, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        angles = state[: self.axes]
        speeds = state[self.axes :]
        moments = self.weights * np.cos(angles.cumsum())
        gravity = moments[::-1].cumsum()[::-1]  # a joint bears its own link and all beyond it
        inertia = 1.5 + 0.5 * np.cos(angles)
        return (self.strength * action - gravity - np.tanh(speeds)) / inertia
