"""A small network with two hidden layers. The products run in NumPy's BLAS, and the optimiser is compiled."""

import math

import numpy as np

from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel

HIDDEN = (128, 64)


class Network:
    """All its weights lie in one array. Those of the inputs come last, so that it can take more inputs later."""

    def __init__(self, inputs: int, outputs: int, weights: np.ndarray | None = None) -> None:
        first, second = HIDDEN
        self.inputs, self.outputs = inputs, outputs
        shapes = [(outputs,), (second, outputs), (second,), (first, second), (first,), (inputs, first)]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        self.weights = np.zeros(ends[-1], np.float32) if weights is None else weights
        if self.weights.shape != (ends[-1],):
            raise ValueError(f"a network of this shape has {ends[-1]:,} weights, got {self.weights.size:,}")
        parts = [part.reshape(shape) for part, shape in zip(np.split(self.weights, ends[:-1]), shapes, strict=True)]
        #: From the inputs on: each a matrix and a bias.
        self.layers = [(parts[at + 1], parts[at]) for at in (4, 2, 0)]

    def __reduce__(self) -> tuple[type, tuple[int, int, np.ndarray]]:
        return Network, (self.inputs, self.outputs, self.weights)

    def randomise(self, rng: np.random.Generator) -> None:
        """Its outputs start as zeros."""
        for matrix, _ in self.layers[:-1]:
            matrix[:] = rng.normal(0, math.sqrt(1 / len(matrix)), matrix.shape)

    def widened(self, inputs: int) -> "Network":
        """A copy that ignores the inputs which are new."""
        return Network(inputs, self.outputs, np.pad(self.weights, (0, (inputs - self.inputs) * HIDDEN[0])))

    def activations(self, inputs: np.ndarray) -> list[np.ndarray]:
        """What goes into each layer."""
        found = [inputs]
        for matrix, bias in self.layers[:-1]:
            found.append(hidden := found[-1] @ matrix)
            _rectify.call(hidden, bias)
        return found

    def head(self, hidden: np.ndarray, outputs: slice = slice(None)) -> np.ndarray:
        matrix, bias = self.layers[-1]
        return hidden @ matrix[:, outputs] + bias[outputs]

    def __call__(self, inputs: np.ndarray, outputs: slice = slice(None)) -> np.ndarray:
        return self.head(self.activations(inputs)[-1], outputs)

    def backpropagate(self, activations: list[np.ndarray], errors: np.ndarray, gradient: "Network") -> None:
        """`errors` are the slopes of the loss by the outputs."""
        for depth in (2, 1, 0):
            np.matmul(activations[depth].T, errors, out=gradient.layers[depth][0])
            errors.sum(axis=0, out=gradient.layers[depth][1])
            if depth:
                errors = errors @ self.layers[depth][0].T
                errors *= activations[depth] > 0


@inline
def _add_and_rectify(hidden: np.ndarray, bias: np.ndarray) -> None:
    for row in range(len(hidden)):
        for column in range(len(bias)):
            hidden[row, column] = max(hidden[row, column] + bias[column], np.float32(0.0))


_rectify = Kernel(_add_and_rectify)
