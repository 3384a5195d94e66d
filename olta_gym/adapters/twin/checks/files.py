"""Finding the layers whose simulated steps may reach a file or a service. Open files and loggers are silenced."""

import types
from collections.abc import Iterator

import gymnasium as gym

from olta_gym.adapters.twin import wrappers
from olta_gym.adapters.twin.attributes.inventory import Inventory
from olta_gym.adapters.twin.code.outside import Outside
from olta_gym.adapters.twin.code.program import Program, is_users
from olta_gym.adapters.twin.refusals import shared_refusal


def file_warnings(layers: list[gym.Env], inventory: Inventory, has_snapshot: bool) -> Iterator[str]:
    """Yield a warning for each layer that writes outside itself. Raise if the env keeps its state in a file."""
    for layer in layers:
        name = type(layer).__name__
        outside = _outside_of(layer, inventory)
        if not isinstance(layer, gym.Wrapper):
            if is_users(type(layer).__module__) and outside.writes_files():
                if outside.reads_files() and not has_snapshot:
                    raise shared_refusal(layer, "its steps write and read files, which a copy would share")
                yield (
                    f"the steps of {name} write to a file, and so will its simulated steps. Move that into a wrapper, "
                    "and make the agent on the env inside"
                )
        elif outside.writes_files() or (outside.reaches_out() and not wrappers.steps_once(layer)):
            yield (
                f"the wrapper {name} may write outside itself, and then it records each simulated step too. If it only "
                f"watches, leave it out: make the agent on the env inside, and step {name}(env) in your loop"
            )


def _outside_of(layer: gym.Env, inventory: Inventory) -> Outside:
    """Look at the code of this layer alone, and of what it holds."""
    held = [node.value for node in inventory.survey.nodes.values() if node.root.value is layer]
    program = Program([layer], ["step"])
    program.extend(set(map(type, held)), [value for value in held if isinstance(value, types.FunctionType)])
    return Outside(program, inventory.survey)
