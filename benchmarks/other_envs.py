"""Other people's envs, by name, for the benchmarks and for `make test-packages`. Each package is imported on use."""

import importlib
import importlib.util  # pyRDDLGym takes it for granted
import os
import tempfile
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

os.environ.setdefault("MUJOCO_GL", "disable")

#: Fisher and Thompson (1963): the machine and the duration of each job's six tasks.
FT06 = [
    [(2, 1), (0, 3), (1, 6), (3, 7), (5, 3), (4, 6)],
    [(1, 8), (2, 5), (4, 10), (5, 10), (0, 10), (3, 4)],
    [(2, 5), (3, 4), (5, 8), (0, 9), (1, 1), (4, 7)],
    [(1, 5), (0, 5), (2, 5), (3, 3), (4, 8), (5, 9)],
    [(2, 9), (1, 3), (4, 5), (5, 4), (0, 3), (3, 1)],
    [(1, 3), (3, 3), (5, 9), (0, 10), (4, 4), (2, 1)],
]


def registered(module, env_id, **settings):
    importlib.import_module(module)
    return gym.make(env_id, **settings)


def rddl(domain, instance, **settings):
    return importlib.import_module("pyRDDLGym").make(domain, str(instance), **settings)


def breakout():
    if "MinAtar/Breakout-v1" not in gym.registry:
        importlib.import_module("minatar.gym").register_envs()
    return gym.make("MinAtar/Breakout-v1", max_episode_steps=500)


def knapsack():
    env = registered("or_gymnasium", "Knapsack-v0")
    env.unwrapped.randomize_params_on_reset = True
    return env


def job_shop():
    class Seedable(importlib.import_module("JSSEnv.envs").JssEnv):
        def reset(self, *, seed=None, options=None):
            return super().reset(), {}

    rows = ["6 6", *(" ".join(str(number) for task in job for number in task) for job in FT06)]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "ft06").write_text("\n".join(rows) + "\n")
        return Seedable({"instance_path": path})


class Reactor(gym.Env):
    """A cooled, stirred tank on CasADi's integrator. The constants are Seborg, Edgar and Mellichamp's."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)
    action_space = gym.spaces.Box(295.0, 302.0, (1,), np.float64)

    def __init__(self):
        import casadi

        concentration, heat, coolant = (casadi.SX.sym(name) for name in ("concentration", "heat", "coolant"))
        rate = 7.2e10 * casadi.exp(-8750 / heat) * concentration
        change = casadi.vertcat(1 - concentration - rate, 350 - heat + 209.2 * rate + 2.092 * (coolant - heat))
        equations = {"x": casadi.vertcat(concentration, heat), "p": coolant, "ode": change}
        self.integrate = casadi.integrator("tank", "cvodes", equations, 0, 0.25)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tank, self.steps = np.array([0.8, 330.0]), 0
        return np.append(self.tank, 0.85), {}

    def step(self, action):
        self.tank, self.steps = self.integrate(x0=self.tank, p=action)["xf"].full().ravel(), self.steps + 1
        goal = 0.85 if self.steps < 50 else 0.9
        return np.append(self.tank, goal), -((self.tank[0] - goal) ** 2), False, self.steps >= 99, {}


#: For each, the module without which it cannot be made, and its maker.
def popgym(name):
    return getattr(importlib.import_module("popgym.envs"), name)()


ENVS = {
    **{
        task: ("dm_control", partial(registered, "shimmy", f"dm_control/{task}-v0"))
        for task in ("cartpole-swingup", "ball_in_cup-catch", "cheetah-run", "finger-spin")
    },
    "maze": ("gymnasium_robotics", partial(registered, "gymnasium_robotics", "PointMaze_Medium-v3")),
    "pusht": ("gym_pusht", partial(registered, "gym_pusht", "gym_pusht/PushT-v0")),
    "panda-reach": ("panda_gym", partial(registered, "panda_gym", "PandaReach-v3")),
    "reactor": ("casadi", Reactor),
    "motor": (
        "gym_electric_motor",
        partial(registered, "gym_electric_motor", "Cont-CC-PMSM-v0", max_episode_steps=1000),
    ),
    "supply-chain": ("or_gymnasium", partial(registered, "or_gymnasium", "InvManagement-v0")),
    "reservoir": ("pyRDDLGym", partial(rddl, "Reservoir_Continuous", 0, vectorized=True)),
    "sysadmin": ("pyRDDLGym", partial(rddl, "SysAdmin_MDP_ippc2011", 1)),
    "roundabout": ("highway_env", partial(registered, "highway_env", "roundabout-v0")),
    "highway-fast": ("highway_env", partial(registered, "highway_env", "highway-fast-v0")),
    "bin-packing": ("or_gymnasium", partial(registered, "or_gymnasium", "BinPacking-v0")),
    "knapsack": ("or_gymnasium", knapsack),
    "job-shop": ("JSSEnv", job_shop),
    "breakout": ("minatar", breakout),
    "tetris": (
        "tetris_gymnasium",
        partial(registered, "tetris_gymnasium.envs", "tetris_gymnasium/Tetris", max_episode_steps=300),
    ),
}


def make(name):
    return ENVS[name][1]()


def reset(env, seed):
    """Some packages draw from NumPy's global generator."""
    np.random.seed(seed)
    return env.reset(seed=seed)
