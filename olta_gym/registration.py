"""The ids of our environments."""

import gymnasium as gym


class UsualLimit(int):
    """A step limit that nobody chose, and that a large map may therefore raise."""


def fit_limit(env: gym.Env) -> gym.Env:
    """`gym.make` calls this as the last of an env's wrappers. It gives a large map its own limit, and adds no layer."""
    is_usual = env.spec is not None and isinstance(env.spec.max_episode_steps, UsualLimit)
    if not (is_usual and isinstance(env, gym.wrappers.TimeLimit)):
        return env
    return gym.wrappers.TimeLimit(env.env, env.get_wrapper_attr("world").step_limit)


class _OnlyForSingleEnvs(tuple):
    """`gym.make_vec` refuses a native vector env if it counts any wrappers. Ours fit their own limit."""

    def __len__(self) -> int:
        return 0


#: Each env's module and step limit.
PAPERS_ENVS = {
    "TrackDiscrete": ("track", 1_000),
    "TrackContinuous": ("track", 10_000),
    "PTSPDiscrete": ("ptsp_discrete", UsualLimit(1_000)),
    "PTSPContinuous": ("ptsp_continuous", UsualLimit(1_000)),
}
ENVS = {**PAPERS_ENVS, "PTSPCompetition": ("ptsp_competition", UsualLimit(10_000))}
_FIT_LIMIT = gym.envs.registration.WrapperSpec("fit_limit", f"{__name__}:fit_limit", {})


def register() -> None:
    for name, (module, limit) in ENVS.items():
        gym.register(
            f"olta_gym/{name}-v0",
            entry_point=f"olta_gym.envs.{module}:{name}",
            vector_entry_point=f"olta_gym.envs.vector:{name}Vector",
            max_episode_steps=limit,
            additional_wrappers=_OnlyForSingleEnvs([_FIT_LIMIT] if isinstance(limit, UsualLimit) else []),
        )
