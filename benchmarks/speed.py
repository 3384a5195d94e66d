"""What a model call and a decision cost. Name sections as arguments to run only those."""

import statistics
import sys
import time

import gymnasium as gym
import numpy as np
from timing import draw, make, model_call, observations, ratio, table, timed

from olta_gym import HOLOP, OLOP, OLTA, OLUCT, UCT, Model, generate_map
from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel
from olta_gym.experiments.episodes import play
from olta_gym.registration import PAPERS_ENVS


def sample(name, **settings):
    env = make(name, **settings)
    return observations(env, OLUCT(env, seed=0), 300)[:: 1 if name == "TrackDiscrete" else 20]


@inline
def bare_steps(model, rng, start, count):
    state, total = start, 0.0
    for step in range(count):
        state, reward, terminated = model.step(state, model.rollout_action(state, rng), rng)
        total += reward
        if terminated or step & 63 == 0:
            state = start
    return total


def search():
    rows = [["env", "draws a model call", "÷ a bare compiled step", "OLOP ÷ OLUCT", "UCT ÷ OLUCT", "HOLOP ÷ OLUCT"]]
    for name in PAPERS_ENVS:
        env, seen = make(name), sample(name)
        agent = OLUCT(env, seed=0)
        ours, world = model_call(agent, seen), env.unwrapped.world
        kernel, states = Kernel(bare_steps, world.dynamics, world.make_rng()), [world.parse(obs) for obs in seen[:15]]
        bare = timed(lambda kernel=kernel, states=states: 5000 * len([kernel.call(s, 5000) for s in states]))
        others = [ratio(model_call(kind(env, seed=0), seen), ours, 21) for kind in (OLOP, UCT)]
        if name == "PTSPContinuous":
            others.append(ratio(model_call(HOLOP(make(name, continuous_actions=True), seed=0), seen), ours, 21))
        rows.append([name, ratio(ours, draw), ratio(ours, bare), *others, ""][:6])
    table(f"Search (a draw takes {1e9 * statistics.median(draw() for _ in range(50)):.1f} ns)", rows)


def reuse():
    names = ["plain", "sdm", "sdv", "sdsd", "rdv"]
    rows = [["env", *names, "auto's time ÷ OLUCT's"]]
    for name in PAPERS_ENVS:
        env, row = make(name), [name]
        for criterion in names:
            if criterion == "sdm" and "Continuous" in name:
                row.append("")
                continue
            agent = OLTA(env, {"rdv": "rdv:100"}.get(criterion, criterion), seed=0)
            row.append(round(ratio(lambda env=env, agent=agent: reused_decision(env, agent), draw, 15)))
        auto, oluct = OLTA(env, seed=0), OLUCT(env, seed=0)
        play(env, auto, 0), play(env, oluct, 0)
        seconds = np.sum([[play(env, agent, seed).seconds for agent in (auto, oluct)] for seed in range(30)], axis=0)
        rows.append([*row, float(seconds[0] / seconds[1])])
    table("Draws for a decision that reuses the tree", rows)


def reused_decision(env, agent):
    (obs, _), times = env.reset(), []
    while len(times) < 15:
        replans, started = agent.stats.replans, time.perf_counter()
        action = agent.act(obs)
        seconds = time.perf_counter() - started
        times += [seconds] * (agent.stats.replans == replans)
        obs, _, terminated, truncated, _ = env.step(action)
        obs = env.reset()[0] if terminated or truncated else obs
    return statistics.median(times)


def track(x, action, rng):
    x += (2 * action - 1) * (1 if rng.random() >= 0.1 else -1) + rng.normal(0.0, 0.1)
    return x, float(not 0 < x < 50), not 0 < x < 50


def others():
    rows = [["a model call on", "costs", "times"]]
    maze = generate_map("maze", size=512, waypoints=10)
    for name in ("PTSPDiscrete", "PTSPContinuous"):
        large, usual = (model_call(OLUCT(make(name, map=one)), sample(name, map=one)) for one in (maze, None))
        rows.append([f"{name}, 512 × 512 maze", ratio(large, usual), "one on the paper's map"])
    agent = OLUCT(Model(track, 2, compiled=True), budget=100, horizon=50)
    rows.append(["the track as a compiled `Model`", ratio(model_call(agent, [25.0] * 15), draw), "a draw"])
    for env_id in ("CartPole-v1", "FrozenLake-v1", "Taxi-v4"):
        env, twin = gym.make(env_id), gym.make(env_id).unwrapped
        planned = model_call(OLUCT(env, seed=0), [env.reset(seed=0)[0]])
        rows.append([env_id, ratio(planned, lambda twin=twin: bare_env_step(twin), 31), "`env.unwrapped.step`"])
    table("Other maps, models and envs", rows)


def bare_env_step(env):
    """Random play, with the resets left out of the time."""
    actions, seconds, step = (
        iter(np.random.default_rng(0).integers(env.action_space.n, size=3000).tolist()),
        0.0,
        env.step,
    )
    while True:
        env.reset()
        started = time.perf_counter()
        for action in actions:
            if step(action)[2]:
                break
        else:
            return (seconds + time.perf_counter() - started) / 3000
        seconds += time.perf_counter() - started


def vectors():
    rows = [["env", "native ÷ sync steps a second, 1,024 envs", "two threads ÷ one, 32 agents", "95% of decisions, ms"]]
    for name in PAPERS_ENVS:
        pair = []
        for mode, steps in [("sync", 1), ("vector_entry_point", 50)]:
            envs = gym.make_vec(f"olta_gym/{name}-v0", 1024, vectorization_mode=mode)
            envs.reset(seed=0)
            actions = envs.action_space.sample()
            pair.append(timed(lambda e=envs, a=actions, n=steps: len([e.step(a) for _ in range(n)])))
        envs = gym.make_vec(f"olta_gym/{name}-v0", 32)
        batches = [model_call(OLUCT(envs, threads=count), [envs.reset(seed=0)[0]] * 3) for count in (1, 2)]
        agent, times = OLUCT(make(name), budget=1_000_000, time_limit=0.01), []
        for obs in (sample(name) * 20)[:220]:
            times.append(timed(lambda agent=agent, obs=obs: agent.act(obs) * 0 + 1)())
        rows.append([name, round(ratio(*pair, 15)), ratio(*batches, 31), float(1000 * np.quantile(times[20:], 0.95))])
    table("Vector envs, batches of agents, and time_limit=0.01", rows)


if __name__ == "__main__":
    for section in (search, reuse, others, vectors):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
