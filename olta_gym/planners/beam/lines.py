"""Following the states that a beam has kept back to its root."""

import numpy as np

from olta_gym.model import Action
from olta_gym.planners.contract import Sketch

#: For each state of one depth: its parent's place in the depth before, and the action that led here.
Links = tuple[np.ndarray, np.ndarray]
_SKETCHED = 60  # lines


def trace(layers: list[Links], index: int, last: list[Action], hold: int) -> np.ndarray:
    """The actions that lead to a state of the last layer, and then the `last` ones."""
    backwards = list(last)
    for parents, actions in reversed(layers):
        backwards.append(actions[index])
        index = parents[index]
    return np.repeat(backwards[::-1], hold, axis=0)


def sketch_lines(layers: list[Links], seen: list[np.ndarray], best: tuple[int, int], hold: int) -> Sketch | None:
    """The ways to some of the states that were kept at each depth, each as far back as it is not yet drawn."""
    if len(seen) < 2 or len({features.shape[1] for features in seen}) > 1:
        return None
    depths = np.linspace(len(seen) - 1, 1, _SKETCHED).round().astype(int).tolist()
    ends = [(depth, (7919 * number) % len(seen[depth])) for number, depth in enumerate(depths)]
    drawn: set[tuple[int, int]] = set()
    lines = []
    for depth, index in [best, *ends]:
        points = [(depth * hold, *seen[depth][index])]
        while depth and (depth, index) not in drawn:
            drawn.add((depth, index))
            depth, index = depth - 1, layers[depth - 1][0][index]
            points.append((depth * hold, *seen[depth][index]))
        lines.append(np.array(points[::-1]))
    title = f"beam: up to {max(map(len, seen)):,} states at each depth"
    return Sketch(title, "steps ahead", "first feature", lines[::-1])
