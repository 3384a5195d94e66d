"""What each wrapper around an env means for a simulation."""

from typing import Any

import gymnasium as gym

from olta_gym.actions import ActionBox, ActionList, make_actions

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


def steps_once(wrapper: Any) -> bool:
    """Whether it is known to take one inner step for each of its own."""
    return keeps_observations(wrapper) or changes_only_observations(wrapper)


#: The same wrappers pass on the `info` that they are given.
keeps_info = steps_once


def keeps_rewards(wrapper: Any) -> bool:
    return steps_once(wrapper) and not isinstance(wrapper, gym.RewardWrapper)


def can_be_stripped(wrapper: Any) -> bool:
    """Whether a twin may plan on the observations below it. It may not if the wrapper adds a mask to them."""
    space = wrapper.observation_space
    return steps_once(wrapper) and not (isinstance(space, gym.spaces.Dict) and "action_mask" in space.spaces)


def draws_observations(wrapper: Any) -> bool:
    return isinstance(wrapper, gym.wrappers.AddRenderObservation)


def actions_of(env: gym.Env) -> ActionList | ActionBox:
    """`ClipAction` declares no bounds, and all that it can do lies within those of the env inside."""
    layer = env
    while isinstance(layer, gym.Wrapper) and not isinstance(layer, gym.wrappers.ClipAction):
        layer = layer.env
    if isinstance(layer, gym.wrappers.ClipAction) and layer.action_space == env.action_space:
        inner = actions_of(layer.env)
        return ActionBox(inner.space, clipped=True) if isinstance(inner, ActionBox) else inner
    return make_actions(env.action_space)


def renames_actions(wrapper: Any) -> bool:
    """Whether the masks and policies of the layers below no longer fit the actions above."""
    sticky = type(wrapper).__name__ == "StickyAction"
    return (isinstance(wrapper, gym.ActionWrapper) and not sticky) or wrapper.action_space != wrapper.env.action_space
