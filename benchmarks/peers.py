"""gymcts and mctx beside OLUCT: the continuous track at q = 0.1, 100 simulations, the same rollouts."""

import functools
import random

import jax
import jax.numpy as jnp
import mctx
import numpy as np
from gymcts.gymcts_agent import GymctsAgent
from gymcts.gymcts_env_abc import GymctsABC
from gymcts.gymcts_node import GymctsNode
from timing import draw, make, ratio, table, timed

from olta_gym import OLUCT
from olta_gym.experiments.estimates import mean

SIMULATIONS, HORIZON, DISCOUNT, LENGTH, MISSTEP, NOISE, EPISODES = 100, 50, 0.9, 50.0, 0.1, 0.1, 64


class Track(GymctsABC):
    """gymcts at its quickest: a state of three numbers, and no copying."""

    action_space = make("TrackContinuous").action_space

    def __init__(self, x):
        self.state = x, 1.0, False  # with the discount so far, and whether it has ended

    def get_state(self):
        return self.state

    def load_state(self, state):
        self.state = state

    def is_terminal(self):
        return self.state[2]

    def get_valid_actions(self):
        return [0, 1]

    def action_masks(self):
        return None

    def step(self, action):
        x, weight, _ = self.state
        x += (2 * action - 1) * (1 if random.random() >= MISSTEP else -1) + random.gauss(0, NOISE)
        self.state = x, weight * DISCOUNT, not 0 < x < LENGTH
        return x, 0.0, self.state[2], False, {}

    def rollout(self):
        for _ in range(HORIZON):
            if not self.state[2]:
                self.step(self.state[0] > LENGTH / 2)
        return self.state[1] / DISCOUNT * self.state[2]


def gymcts_policy(exploration):
    def choose(xs):
        GymctsNode.ubc_c = exploration
        agents = (GymctsAgent(Track(x), best_action_weight=0.0) for x in xs)
        return [agent.vanilla_mcts_search(num_simulations=SIMULATIONS) for agent in agents]

    return choose


def jax_step(key, x, action):
    slip, shake = jax.random.split(key)
    sign = jnp.where(jax.random.uniform(slip, x.shape) < MISSTEP, -1, 1)
    alive = (x > 0) & (x < LENGTH)
    x = jnp.where(alive, x + (2 * action - 1) * sign + NOISE * jax.random.normal(shake, x.shape), x)
    return x, (alive & ((x <= 0) | (x >= LENGTH))).astype(jnp.float32)


def expand(params, key, action, x):
    first, rest = jax.random.split(key)
    x, reward = jax_step(first, x, action)
    _, rewards = jax.lax.scan(lambda x, key: jax_step(key, x, x > LENGTH / 2), x, jax.random.split(rest, HORIZON))
    value = DISCOUNT ** jnp.arange(HORIZON) @ rewards
    logits = jnp.zeros((len(x), 2))
    return mctx.RecurrentFnOutput(reward=reward, discount=DISCOUNT * (1 - reward), prior_logits=logits, value=value), x


def mctx_policy(search, batched):
    @jax.jit
    def decide(seed, xs):
        root = mctx.RootFnOutput(prior_logits=jnp.zeros((len(xs), 2)), value=jnp.zeros(len(xs)), embedding=xs)
        return search((), jax.random.key(seed), root, expand, num_simulations=SIMULATIONS).action

    def choose(xs):
        batches = [np.resize(np.float32(xs), EPISODES)] if batched else np.float32(xs)[:, None]
        return np.concatenate([decide(random.getrandbits(31), batch) for batch in batches])[: len(xs)].tolist()

    return choose


def our_policy():
    agent = OLUCT(make("TrackContinuous"), seed=0)
    return lambda xs: [agent.act([x]) for x in xs]


def steps_taken(choose):
    envs = [make("TrackContinuous", max_episode_steps=300) for _ in range(EPISODES)]
    running, steps = {env: env.reset(seed=seed)[0][0] for seed, env in enumerate(envs)}, dict.fromkeys(envs, 0)
    while running:
        for env, action in zip(list(running), choose(list(running.values())), strict=True):
            obs, _, terminated, truncated, _ = env.step(action)
            running[env], steps[env] = obs[0], steps[env] + 1
            if terminated or truncated:
                del running[env]
    return mean(list(steps.values()))


if __name__ == "__main__":
    random.seed(0)
    gumbel = functools.partial(mctx.gumbel_muzero_policy, gumbel_scale=0.0)
    muzero = functools.partial(mctx.muzero_policy, dirichlet_fraction=0.0, temperature=0.0)
    policies = {"OLUCT": our_policy()}
    policies |= {f"gymcts, c = {weight}": gymcts_policy(weight) for weight in (0.1, 0.707)}
    policies |= {
        "mctx Gumbel, single": mctx_policy(gumbel, False),
        "mctx Gumbel, batch of 64": mctx_policy(gumbel, True),
    }
    policies["mctx MuZero, batch of 64"] = mctx_policy(muzero, True)
    places = np.linspace(26, 49, EPISODES).tolist()
    costs = {name: timed(lambda f=choose: len(f(places)) * SIMULATIONS) for name, choose in policies.items()}
    rows = [["planner", "draws for each of 100 simulations", "÷ OLUCT", "steps"]]
    for name, choose in policies.items():
        rows.append(
            [name, round(ratio(costs[name], draw, 7)), ratio(costs[name], costs["OLUCT"], 7), steps_taken(choose)]
        )
    table("Beside the peers", rows)
