"""Finding the layers whose simulated steps may reach a file or a service. Open files and loggers are silenced."""

import ast
import types
from collections.abc import Hashable, Iterator

import gymnasium as gym

from olta_gym.adapters.features import as_key
from olta_gym.adapters.twin.attributes.inventory import Inventory
from olta_gym.adapters.twin.code.outside import Outside
from olta_gym.adapters.twin.code.program import Program, is_users, syntax_of
from olta_gym.adapters.twin.refusals import shared_refusal


def log_warnings(layers: list[gym.Env], inventory: Inventory, has_snapshot: bool) -> Iterator[str]:
    """It raises for an env that keeps its state in a file."""
    for layer in layers:
        name, outside = type(layer).__name__, _outside_of(layer, inventory)
        if not isinstance(layer, gym.Wrapper):
            if is_users(type(layer).__module__) and outside.writes_files():
                if outside.reads_files() and not has_snapshot:
                    raise shared_refusal(layer, "its steps write and read files, which a copy would share")
                yield (
                    f"the steps of {name} write to a file, and so will its simulated steps. Move that into a wrapper, "
                    "and make the agent on the env inside"
                )
        elif outside.writes_files() or (outside.reaches_out() and _only_watches(layer)):
            yield (
                f"the wrapper {name} may write outside itself, and then it records each simulated step too. If it only "
                f"watches, leave it out: make the agent on the env inside, and step {name}(env) in your loop"
            )


def global_logs(inventory: Inventory) -> dict[str, Hashable]:
    """What is in each of those that are global variables."""
    return {one.label: as_key(one.get()) for one in inventory.logs if not isinstance(one.owner, types.CellType | type)}


def _outside_of(layer: gym.Env, inventory: Inventory) -> Outside:
    """For the code of this layer, and of what it holds."""
    held = [node for node in inventory.survey.nodes.values() if node.root.value is layer]
    program = Program([layer], ["step"])
    program.extend(
        {type(node.value) for node in held}, [node.value for node in held if isinstance(node.value, types.FunctionType)]
    )
    return Outside(program, inventory.survey)


def _only_watches(wrapper: gym.Wrapper) -> bool:
    """Whether its step seems to return what it got."""
    tree = syntax_of(type(wrapper).step.__code__)
    nodes = list(ast.walk(tree or ast.Pass()))
    results = [node.value for node in nodes if isinstance(node, ast.Return) and node.value]
    got = {ast.unparse(node.targets[0]) for node in nodes if isinstance(node, ast.Assign) and _is_a_step(node.value)}
    return tree is not None and all(_is_a_step(result) or ast.unparse(result) in got for result in results)


def _is_a_step(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr == "step"
