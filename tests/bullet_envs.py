"""Envs on the bare `pybullet` module, as users write them."""

import numpy as np
import pybullet
from gymnasium.utils import EzPickle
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


class Gauge(Slider, EzPickle):
    """It shows how far the ball is from a second body, whose size each reset draws."""

    def __init__(self, shape):
        EzPickle.__init__(self, shape)
        self.server, self.shape = pybullet.connect(pybullet.DIRECT), shape

    def reset(self, *, seed=None, options=None):
        Game.reset(self, seed=seed)
        size = self.np_random.uniform(0.2, 2)
        kind, keywords = {
            "sphere": (pybullet.GEOM_SPHERE, {"radius": size}),
            "box": (pybullet.GEOM_BOX, {"halfExtents": [size, 1, 2]}),
            "cylinder": (pybullet.GEOM_CYLINDER, {"radius": size, "height": 3}),
            "capsule": (pybullet.GEOM_CAPSULE, {"radius": size, "height": 3}),
            "mesh": (pybullet.GEOM_MESH, {"vertices": np.eye(4)[:, :3].tolist(), "meshScale": [size] * 3}),
        }[self.shape]
        pybullet.resetSimulation(physicsClientId=self.server)
        ball = pybullet.createCollisionShape(pybullet.GEOM_SPHERE, radius=size / 3, physicsClientId=self.server)
        other = pybullet.createCollisionShape(kind, **keywords, physicsClientId=self.server)
        self.ball = pybullet.createMultiBody(size, ball, physicsClientId=self.server)
        self.other = pybullet.createMultiBody(0, other, basePosition=[9, 0, 0], physicsClientId=self.server)
        self.adjust()
        return np.zeros(1), {}

    def adjust(self):
        pass

    def step(self, action):
        super().step(action)
        gap = pybullet.getClosestPoints(self.ball, self.other, 99, physicsClientId=self.server)[0][8]
        return np.array([gap]), -gap, False, False, {}


class Damped(Gauge):
    def adjust(self):
        pybullet.changeDynamics(self.ball, -1, linearDamping=self.np_random.random(), physicsClientId=self.server)
