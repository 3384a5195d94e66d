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
#: Each solved problem's module under `envs/solved`, and its steps.
SOLVED_PROBLEMS = {
    "Servo": ("quadratic", 60),
    "Platoon": ("quadratic", 40),
    "Building": ("quadratic", 80),
    "Arm": ("quadratic", 50),
    "PumpedStorage": ("scalar", 168),
    "Charging": ("scalar", 120),
    "Generators": ("switching", 24),
    "Courier": ("combinatorial", 13),
    "Jobs": ("combinatorial", 15),
    "Maze": ("combinatorial", 130),
    "RandomMDP": ("stochastic", 50),
    "Pricing": ("stochastic", 60),
    "HouseSale": ("stochastic", 40),
    "Boiler": ("stochastic", 150),
    "Training": ("stochastic", 110),
    "Ferry": ("scalar", 50),
    "Fishery": ("scalar", 40),
    "Dispatch": ("switching", 30),
    "Knapsack": ("combinatorial", 40),
    "Inventory": ("stochastic", 42),
    "NoisyServo": ("hidden", 40),
    "Tiger": ("hidden", 15),
    "Bandit": ("hidden", 12),
    "Warehouse": ("hidden", 48),
}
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
    for name, (module, steps) in SOLVED_PROBLEMS.items():
        gym.register(f"olta_gym/{name}-v0", f"olta_gym.envs.solved.{module}:{name}", max_episode_steps=steps)
