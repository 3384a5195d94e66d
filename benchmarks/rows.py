"""The tables of the manual that `run.py` plays: for each row, an env, an agent and a number of episodes.

The seeds are not those that the planners were developed on. Rows on other people's envs need `make test-packages`.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import gymnasium as gym
import other_envs
from small_envs import FirstRewards, Shaky, StartAnywhere, heavy_model, lost_sales
from timing import make

from olta_gym import OLTA, OLUCT
from olta_gym.agents.named import PLAIN_AGENTS
from olta_gym.experiments.episodes import RandomAgent
from olta_gym.planners.settings import Settings


@dataclasses.dataclass(frozen=True)
class Row:
    """Episodes of one agent on one env."""

    #: The first cells of its line.
    names: tuple[str, ...]
    env: Callable[[], gym.Env]
    episodes: int
    agent: Callable = OLTA
    comparison: str = ""
    #: The returns that count as 0 and as 1.
    scale: tuple[float, float] = (0, 1)
    #: The names of an earlier row, and a factor: `max_calls` is that row's calls for a step, times the factor.
    limit_from: tuple[tuple[str, ...], int] | None = None


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows, with the headings of their names, and the `report.COLUMNS` that follow those."""

    headings: tuple[str, ...]
    columns: tuple[str, ...]
    first_seed: int
    rows: list[Row]
    #: Whether one agent plays all of a row's episodes, and keeps what it learns.
    keeps_agent: bool = False
    #: Whether a row's second name is a column, which leaves room for only one figure.
    is_grid: bool = False


def known(env_id, episodes, comparison, steps=None):
    """An optimum is from dynamic programming. A trained score is the best in RL Baselines3 Zoo or Tianshou."""
    name = f"{env_id}, {steps} steps" if steps else env_id
    module = "minigrid:" if env_id.startswith("MiniGrid") else ""
    return Row((name,), partial(gym.make, module + env_id, steps), episodes, comparison=comparison)


def package(name, task, episodes, comparison=""):
    return Row((name,), partial(other_envs.make, task), episodes, comparison=comparison)


def limited(name, env, episodes, limits):
    return [Row((name, str(limit).lower()), env, episodes, partial(OLTA, max_calls=limit)) for limit in limits]


def rddl(domain, instance, naive, prost):
    """The scale is from the better of doing nothing and random play, to PROST at one second a decision.

    PROST's returns cover the first 39 steps. They are from the data of Gimelfarb, Taitler and Sanner (ICAPS 2024).
    """

    def env():
        return FirstRewards(other_envs.rddl(domain, instance), 39)

    return Row((f"RDDL {domain.partition('_')[0]} {instance}",), env, 10, scale=(naive, prost))


def reuse(name, env, episodes, model=None):
    def agent(criterion, played, **settings):
        return OLTA(model() if model else played, criterion, planner="cem", **settings)

    auto = name, "`auto`"
    return [
        Row(auto, env, episodes, partial(agent, "auto")),
        Row((name, "a search at every step"), env, episodes, partial(agent, "periodic:1"), limit_from=(auto, 1)),
        Row((name, "`periodic:6`"), env, episodes, partial(agent, "periodic:6"), limit_from=(auto, 6)),
    ]


def tree_searches():
    episodes = {"TrackDiscrete": 5000, "TrackContinuous": 200, "PTSPDiscrete": 100, "PTSPContinuous": 30}
    for planner in ("oluct", "uct", "olop", "holop"):
        agents = {f"`{planner}`": PLAIN_AGENTS[planner]}
        agents[f"`{planner}` with `sdsd`"] = partial(OLTA, criterion="sdsd", planner=planner)
        settings = {"continuous_actions": True} if planner == "holop" else {}
        for title, agent in agents.items():
            for name in ["PTSPContinuous"] if planner == "holop" else episodes:
                env = partial(make, name, max_episode_steps=1000, **settings)
                yield Row((title, f"`{name}`"), env, episodes[name], agent)


def tours(name, misstep, planners):
    env, title = partial(make, name, misstep=misstep), f"`{name}`, q = {misstep}"
    rows = [Row((title, f"`{planner}`"), env, 100, partial(OLTA, planner=planner)) for planner in planners]
    return [*rows, Row((title, "OLUCT"), env, 100, OLUCT)]


def hidden_track():
    return StartAnywhere(make("TrackContinuous", observation_noise=8))


def popgym(name, episodes):
    agents = {
        "random play": RandomPlayer,
        "`observations_only=True`": partial(OLTA, observations_only=True, max_calls=2000),
        "sees everything": partial(OLTA, max_calls=2000),
    }
    env = partial(other_envs.popgym, name)
    return [Row((name, title), env, episodes, agent) for title, agent in agents.items()]


class RandomPlayer(RandomAgent):
    """It has what `run.py` asks of an agent."""

    settings = Settings(planner="random")

    def __init__(self, env, seed):
        super().__init__(env)
        super().reset(seed)

    def reset(self):
        pass


RETURNS = "planner", "episodes", "return", "for comparison", "model calls", "free"
TABLES = {
    "gymnasium": Table(
        ("env",),
        RETURNS,
        5000,
        [
            known("FrozenLake-v1", 300, "0.744, optimal"),
            known("FrozenLake8x8-v1", 100, "0.913, optimal"),
            known("CliffWalking-v1", 5, "−13, optimal"),
            known("CliffWalkingSlippery-v1", 40, "−64.7, optimal", steps=500),
            known("Taxi-v4", 300, "7.93, optimal"),
            known("CartPole-v1", 20, "500, optimal"),
            known("MountainCar-v0", 30, "−100.8, trained"),
            known("Acrobot-v1", 12, "−69.1, trained"),
            known("LunarLander-v3", 10, "242, trained"),
            known("MiniGrid-DoorKey-8x8-v0", 8, ""),
            known("MiniGrid-MultiRoom-N4-S5-v0", 8, "0, trained on the partial view"),
            known("Pendulum-v1", 40, "−151, trained"),
            known("MountainCarContinuous-v0", 20, "96.7, trained"),
            known("Reacher-v5", 30, "−2.6, trained"),
            known("InvertedPendulum-v5", 10, "1,000, optimal"),
            known("InvertedDoublePendulum-v5", 6, "9,360, trained"),
            known("LunarLanderContinuous-v3", 8, "278, trained"),
            known("HalfCheetah-v5", 1, "12,090, trained"),
            known("Hopper-v5", 1, "3,754, trained"),
            known("Walker2d-v5", 1, "4,933, trained"),
            known("Ant-v5", 1, "5,813, trained"),
            known("Swimmer-v5", 4, "366, trained"),
        ],
    ),
    "packages": Table(
        ("task",),
        RETURNS[1:],
        8100,
        [
            package("dm_control's cartpole-swingup", "cartpole-swingup", 1, "850"),
            package("dm_control's ball_in_cup-catch", "ball_in_cup-catch", 5, "993"),
            package("dm_control's cheetah-run", "cheetah-run", 1, "656"),
            package("dm_control's finger-spin", "finger-spin", 1, "825"),
            package("PointMaze, medium and sparse", "maze", 3, "491, a shortest path"),
            package("PandaReach", "panda-reach", 20, "−1.73, proportional control"),
            package("an electric motor, whose reference it foresees", "motor", 1, "−7.4, PI control"),
            package("RDDL's reservoir", "reservoir", 2, "0, the most"),
            package("OR-Gym's supply chain", "supply-chain", 2, "526, a linear program"),
            package("a reactor on CasADi", "reactor", 1),
            package("PushT, which it does not finish", "pusht", 1),
        ],
    ),
    "noisy": Table(
        ("problem",),
        ("planner", "return", "first episode", "its calls", "calls in all", "free, later"),
        7000,
        [
            Row(("lost sales, with a lead time of 4",), lost_sales, 10),
            package("OR-Gym's bin packing", "bin-packing", 10),
            rddl("SysAdmin_MDP_ippc2011", 1, 219.8, 335.94),
            rddl("SysAdmin_MDP_ippc2011", 5, 435.09, 561.83),
            rddl("GameOfLife_MDP_ippc2011", 1, 61.3, 207.0),
            rddl("GameOfLife_MDP_ippc2011", 5, 185.7, 302.55),
            rddl("Wildfire_MDP_ippc2014", 1, -3835.5, -44.75),
            rddl("Elevators_MDP_ippc2011", 1, -63.3, -42.29),
            rddl("CrossingTraffic_MDP_ippc2011", 5, -39.0, -6.6),
        ],
        keeps_agent=True,
    ),
    "limits": Table(
        ("env", "`max_calls`"),
        ("episodes", "return", "calls a step"),
        6000,
        [
            *limited("CartPole, 200 steps", partial(gym.make, "CartPole-v1", 200), 20, [30, 100, 300]),
            *limited("Taxi", partial(gym.make, "Taxi-v4"), 200, [30, 100, 300]),
            *limited("Acrobot", partial(gym.make, "Acrobot-v1"), 10, [100, 300]),
            *limited("Pendulum", partial(gym.make, "Pendulum-v1"), 60, [100, 300]),
            *limited("InvertedPendulum, 200 steps", partial(gym.make, "InvertedPendulum-v5", 200), 20, [30, 100, 300]),
            *limited("roundabout-v0", partial(other_envs.make, "roundabout"), 4, [50, None]),
            *limited("highway-fast-v0", partial(other_envs.make, "highway-fast"), 3, [50, None]),
        ],
    ),
    "reuse": Table(
        ("env",),
        ("return at calls a step",),
        7000,
        [
            *reuse("Pendulum, 12 episodes", partial(gym.make, "Pendulum-v1"), 12),
            *reuse("Reacher, 5", partial(gym.make, "Reacher-v5"), 5),
            *reuse(
                "dm_control's cartpole for 400 steps, 1",
                lambda: gym.wrappers.TimeLimit(other_envs.make("cartpole-swingup"), 400),
                1,
            ),
            *reuse("Pendulum with noisy actions, 10", lambda: Shaky(gym.make("Pendulum-v1")), 10),
            *reuse("Pendulum with a model 20% too heavy, 10", partial(gym.make, "Pendulum-v1"), 10, heavy_model),
        ],
        is_grid=True,
    ),
    "trees": Table(("planner",), ("steps at calls a step",), 9000, list(tree_searches()), is_grid=True),
    "tours": Table(
        ("env", "agent"),
        ("steps", "calls in all", "free"),
        7000,
        [
            *tours("PTSPDiscrete", 0.1, ["graph", "rollout"]),
            *tours("PTSPDiscrete", 0.3, ["graph"]),
            *tours("PTSPContinuous", 0.1, ["rollout"]),
        ],
        keeps_agent=True,
    ),
    "route": Table(
        ("q",),
        ("episodes", "steps", "for comparison"),
        9000,
        [
            Row((str(q),), partial(make, "PTSPDiscrete", misstep=q), 500, partial(OLTA, leaf_value="route"), best)
            for q, best in [(0, "51, optimal"), (0.1, "60.5, optimal"), (0.2, "73.6, optimal"), (0.3, "93.1, optimal")]
        ],
    ),
    "popgym": Table(
        ("env",),
        ("return",),
        9000,
        [
            *popgym("NoisyPositionOnlyCartPoleEasy", 3),
            *popgym("HigherLowerEasy", 4),
            *popgym("RepeatFirstEasy", 4),
            *popgym("RepeatPreviousEasy", 4),
        ],
        is_grid=True,
    ),
    "hidden": Table(
        ("agent",),
        ("episodes", "steps", "model calls"),
        9000,
        [
            Row(("OLUCT",), hidden_track, 2000, OLUCT),
            *(
                Row((f"`{name}`",), hidden_track, 2000, partial(OLTA, criterion=name))
                for name in ("auto", "wasserstein", "sdsd")
            ),
        ],
    ),
}
