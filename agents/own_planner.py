"""A planner is a function that fills a tree. This one tries random sequences of three actions."""

import gymnasium as gym

from olta_gym import OLTA, Node


def random_shooting(search, state):
    root = Node()
    for _ in range(search.budget):
        node, now, path, terminated = root, search.start(), [], False
        while len(path) < 3 and not terminated and not search.exhausted:
            legal = search.legal(now)
            action = legal[search.rng.integers(len(legal))]
            now, reward, terminated = search.step(now, action)
            node = node.child(action)
            path.append((node, now, reward))
        value = 0.0 if terminated or not path else search.evaluate(now)
        for node, reached, reward in reversed(path):
            value = reward + search.discount * value
            node.add(reached, value)
    return root


env = gym.make("olta_gym/TrackContinuous-v0", length=20)
agent = OLTA(env, criterion="sdsd", planner=random_shooting, seed=0)
obs, info = env.reset(seed=0)
done = False
while not done:
    obs, reward, terminated, truncated, info = env.step(agent.act(obs))
    done = terminated or truncated
print(agent.stats)
