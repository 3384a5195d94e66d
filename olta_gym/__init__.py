"""Online planning for Gymnasium that reuses its plan while it can be trusted.

Importing the package registers its environments. Everything else loads when it is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from olta_gym.registration import register

if TYPE_CHECKING:
    from olta_gym.adapters.model.plain import Model
    from olta_gym.adapters.twin.snapshots import register_snapshot
    from olta_gym.agents.named import HOLOP, OLOP, OLTA, OLUCT, UCT
    from olta_gym.envs.maps.formats import load_map
    from olta_gym.envs.maps.generator import generate_map
    from olta_gym.envs.maps.layouts import GridMap, ShapeMap
    from olta_gym.experiments.bench.run import bench
    from olta_gym.experiments.sweep import sweep
    from olta_gym.planners.users import Node
    from olta_gym.policy.policy import load_policy
    from olta_gym.replay.opening import load_recording
    from olta_gym.replay.recorder import Recorder

__version__ = "0.4.0"
__all__ = [
    "HOLOP",
    "OLOP",
    "OLTA",
    "OLUCT",
    "UCT",
    "GridMap",
    "Model",
    "Node",
    "Recorder",
    "ShapeMap",
    "bench",
    "generate_map",
    "load_map",
    "load_policy",
    "load_recording",
    "register_snapshot",
    "sweep",
]
_MODULES = {
    "adapters.model.plain": ["Model"],
    "adapters.twin.snapshots": ["register_snapshot"],
    "agents.named": ["HOLOP", "OLOP", "OLTA", "OLUCT", "UCT"],
    "planners.users": ["Node"],
    "envs.maps.generator": ["generate_map"],
    "envs.maps.formats": ["load_map"],
    "envs.maps.layouts": ["GridMap", "ShapeMap"],
    "experiments.bench.run": ["bench"],
    "experiments.sweep": ["sweep"],
    "policy.policy": ["load_policy"],
    "replay.recorder": ["Recorder"],
    "replay.opening": ["load_recording"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"olta_gym.{module}"), name)
    raise AttributeError(f"module 'olta_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


register()
