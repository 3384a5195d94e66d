"""Batched models, worker processes and Dask. Name sections as arguments to run only those."""

import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import gymnasium as gym
import numpy as np
from tasks import TASKS, Metered, episode
from timing import ratio, table

from olta_gym import OLTA, Model


def batched():
    rows = [["task", "episode ÷ time in the model", "unbatched ÷ batched", "return: batched", "unbatched"]]
    for title, task in TASKS.items():

        def one_state(state, action, rng, task=task):
            return tuple(part[0] for part in task.step(state[None], action[None], rng))

        results = []
        for seed in range(8000, 8012):
            step = Metered(task.step)
            total, seconds = episode(task, OLTA(Model(step, task.actions, batched=True), seed=seed).act, seed)
            plain = episode(task, OLTA(Model(one_state, task.actions), seed=seed).act, seed)
            results.append([seconds / step.seconds, plain[1] / seconds, total, plain[0]])
        rows.append([title, *np.median(results[1:], axis=0)[:2].tolist(), *np.mean(results, axis=0)[2:].tolist()])
    table("A batched NumPy model", rows)


def alternately(makers, steps):
    """Agents play side by side, one decision each in turn. Their seconds, and whether they played alike."""
    plays = [(env, agent, env.reset(seed=8000)[0]) for env, agent in (make() for make in makers)]
    seconds, actions = np.zeros(len(plays)), [[] for _ in plays]
    for _ in range(steps):
        for at, (env, agent, obs) in enumerate(plays):
            started = time.perf_counter()
            actions[at].append(agent.act(obs).tolist())
            seconds[at] += time.perf_counter() - started
            plays[at] = env, agent, env.step(np.array(actions[at][-1], np.float32))[0]
    for _, agent, _ in plays:
        agent.close()
    return seconds, actions[0] == actions[1]


def bare_steps(env_id):
    env = gym.make(env_id).unwrapped
    env.reset(seed=0)
    actions, started = np.random.default_rng(0).uniform(-1, 1, (4000, *env.action_space.shape)), time.perf_counter()
    for action in actions:
        env.step(action)
    return time.perf_counter() - started


def machines_limit(env_id):
    """How much more two processes that never wait for each other get done than one."""
    with ProcessPoolExecutor(2) as pool:

        def seconds(processes):
            return statistics.harmonic_mean(list(pool.map(bare_steps, [env_id] * processes))) / processes

        return ratio(lambda: seconds(1), lambda: seconds(2), 15)


def workers():
    """The serial share is the processor time that the agent's own process takes with workers ÷ that without."""
    rows = [["env", "steps", "2 workers ÷ 1", "the machine's limit", "same actions", "serial share", "32 cores"]]
    for env_id, steps in [("HalfCheetah-v5", 400), ("Walker2d-v5", 400)]:
        cpu = {}

        def make(count, env_id=env_id, cpu=cpu):
            agent = OLTA(env := gym.make(env_id), workers=count, seed=8000)
            act = agent.act

            def metered(obs):
                started = time.process_time()
                action = act(obs)
                cpu[count] = cpu.get(count, 0.0) + time.process_time() - started
                return action

            agent.act = metered
            return env, agent

        seconds, same = alternately([lambda: make(1), lambda: make(2)], steps)
        share = cpu[2] / cpu[1]
        amdahl = 1 / (share + (1 - share) / 32)
        rows.append([env_id, steps, seconds[0] / seconds[1], machines_limit(env_id), same, f"{share:.1%}", amdahl])
    table("Workers", rows)


class Slowed(gym.Wrapper):
    def __init__(self, env, loops):
        super().__init__(env)
        self.loops = loops

    def step(self, action):
        sum(range(self.loops))
        return self.env.step(action)


def threshold():
    rows = [["env", "planner", "µs for a model call", "2 workers ÷ 1"]]
    for env_id, planner in [("Pendulum-v1", "cem"), ("CartPole-v1", "beam"), ("Taxi-v4", "graph")]:
        for loops in (0, 4000, 15_000):
            ratios, envs = [], [Slowed(gym.make(env_id), loops) if loops else gym.make(env_id) for _ in range(2)]
            agents = [OLTA(env, planner=planner, max_calls=2000, workers=at + 1) for at, env in enumerate(envs)]
            for seed in range(4):
                seconds = []
                for env, agent in zip(envs, agents, strict=True):
                    agent.reset(seed)
                    before = agent.stats.seconds
                    agent.act(*env.reset(seed=seed))
                    seconds.append(agent.stats.seconds - before)
                ratios.append(seconds[0] / seconds[1])
            cost = 1e6 * agents[0].stats.seconds / agents[0].stats.model_calls
            rows.append([env_id, planner, cost, statistics.median(ratios[1:])])
            agents[1].close()
    table("Where workers begin to pay", rows)


class Waiting(gym.Wrapper):
    def step(self, action):
        time.sleep(0.01)
        return self.env.step(action)


def cluster():
    from distributed import Client, LocalCluster

    table("A step of 10 ms", [["env", "planner", "2 Dask workers ÷ 1", "2 processes ÷ 1"]])
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**local) as machines, Client(machines) as client:
        for env_id, planner in [
            ("Pendulum-v1", "cem"),
            ("FrozenLake-v1", "rollout"),
            ("Taxi-v4", "graph"),
            ("CartPole-v1", "beam"),
        ]:
            seconds = []
            for workers in (None, client, 2):
                with OLTA(
                    env := Waiting(gym.make(env_id)), planner=planner, max_calls=600, workers=workers, seed=0
                ) as agent:
                    agent.act(*env.reset(seed=0))
                    seconds.append(clocked(agent, env))
            print(
                f"| {env_id} | {planner} | {seconds[0] / seconds[1]:.2f} | {seconds[0] / seconds[2]:.2f} |", flush=True
            )


def clocked(agent, env):
    agent.reset(1)
    before = agent.stats.seconds
    agent.act(*env.reset(seed=1))
    return agent.stats.seconds - before


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "this decision has taken")
    for section in (batched, workers, threshold, cluster):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
