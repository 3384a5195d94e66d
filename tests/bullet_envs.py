"""Envs on the bare `pybullet` module, as users write them."""

import numpy as np
import pybullet
from helpers import Game


class Slider(Game):
    def __init__(self):
        self.server = pybullet.connect(pybullet.DIRECT)
        shape = pybullet.createCollisionShape(pybullet.GEOM_SPHERE, physicsClientId=self.server)
        self.ball = pybullet.createMultiBody(1.0, shape, physicsClientId=self.server)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        pybullet.changeDynamics(self.ball, -1, mass=self.np_random.uniform(1, 2), physicsClientId=self.server)
        return np.zeros(1), {}

    def advance(self):
        pybullet.stepSimulation(self.server)

    def step(self, action):
        push = [500.0 * action, 0, 0]
        pybullet.applyExternalForce(self.ball, -1, push, [0, 0, 0], pybullet.LINK_FRAME, physicsClientId=self.server)
        self.advance()
        x = pybullet.getBasePositionAndOrientation(self.ball, physicsClientId=self.server)[0][0]
        return np.array([x]), x, False, False, {}

    def close(self):
        pybullet.disconnect(self.server)


class Careless(Slider):
    def advance(self):
        pybullet.stepSimulation()
