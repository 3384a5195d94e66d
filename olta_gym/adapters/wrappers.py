"""What each wrapper around an env means for a simulation."""

from typing import Any

import gymnasium as gym

#: Wrappers that count, check, record or draw, by the package and the name of the class that gives their step.
_PASSIVE = {
    "gymnasium": {
        *("Wrapper", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "RecordEpisodeStatistics"),
        *("RecordVideo", "HumanRendering", "RenderCollection", "VectorWrapper", "DictInfoToList"),
    },
    "stable_baselines3": {"Monitor"},
    "olta_gym": {"Recorder"},
}
_OBSERVING = {
    "gymnasium": {
        *("ObservationWrapper", "FrameStackObservation", "TimeAwareObservation", "VectorObservationWrapper"),
        *("NormalizeObservation", "VectorizeTransformObservation"),
    },
}


def layers_of(env: Any) -> list[Any]:
    """The env and its wrappers, from the inside out."""
    layers = [env]
    while isinstance(layers[0], gym.Wrapper | gym.vector.VectorWrapper):
        layers.insert(0, layers[0].env)
    return layers


def _steps_as(wrapper: Any, table: dict[str, set[str]]) -> bool:
    owner = next(cls for cls in type(wrapper).__mro__ if "step" in vars(cls))
    own_doing = "step" in vars(wrapper) or hasattr(type(wrapper), "action_masks")
    return not own_doing and owner.__name__ in table.get(owner.__module__.partition(".")[0], ())


def is_passive(wrapper: Any) -> bool:
    return _steps_as(wrapper, _PASSIVE)


def changes_only_observations(wrapper: Any) -> bool:
    return _steps_as(wrapper, _OBSERVING)


def keeps_observations(wrapper: Any) -> bool:
    return is_passive(wrapper) or _steps_as(wrapper, {"gymnasium": {"RewardWrapper", "ActionWrapper"}})


def renames_actions(wrapper: Any) -> bool:
    """Whether the masks and policies of the layers below no longer fit the actions above."""
    sticky = type(wrapper).__name__ == "StickyAction"
    return (isinstance(wrapper, gym.ActionWrapper) and not sticky) or wrapper.action_space != wrapper.env.action_space
