"""PyBullet. A second env has its own server, with the same bodies, and those are moved to where the live ones are."""

from collections.abc import Hashable

import pybullet

from olta_gym.adapters.engines.base import Engine, Native, Recipe, Uncopyable

#: The keyword by which a call names its server, and the beginnings of the calls that need none.
HANDLE_KEYWORD = "physicsClientId"
SERVERLESS = (
    *("connect", "getQuaternion", "getEuler", "getMatrix", "getAxis", "getDifferenceQuaternion", "compute", "rotate"),
    *("multiplyTransforms", "invertTransform"),
)
#: Where `getDynamicsInfo` has what `changeDynamics` takes.
_DYNAMICS = {"mass": 0, "lateralFriction": 1, "restitution": 5, "rollingFriction": 6, "spinningFriction": 7}
_BASE = -1


def is_handle(value: object) -> bool:
    return type(value) is int and bool(pybullet.isConnected(value))


def _bodies(server: int) -> dict[int, list[int]]:
    """Each with the joints that can move."""
    bodies = [pybullet.getBodyUniqueId(at, server) for at in range(pybullet.getNumBodies(server))]
    return {
        body: [
            joint
            for joint in range(pybullet.getNumJoints(body, server))
            if pybullet.getJointInfo(body, joint, server)[2] != pybullet.JOINT_FIXED
        ]
        for body in bodies
    }


class Server(Engine):
    """It cannot be exact: the positions of links that a server reports lag a substep, and those cannot be set."""

    name = "PyBullet"
    tolerance = 0.1

    def __init__(self, live: int, own: int) -> None:
        super().__init__(None)
        self.handles = self._live, self._own = live, own
        self._bodies = _bodies(own)
        self._links = [(body, at) for body in self._bodies for at in range(_BASE, pybullet.getNumJoints(body, own))]

    def mirror(self) -> bool:
        constraints = {pybullet.getNumConstraints(server) for server in self.handles}
        if _bodies(self._live) != self._bodies or len(constraints) > 1:
            raise Uncopyable("its PyBullet server has other bodies or constraints than that of a second env")
        has_changed = self._mirror_settings()
        self.edition += has_changed
        self.restore(self._read(self._live))
        return has_changed

    def _mirror_settings(self) -> bool:
        theirs, ours = map(pybullet.getPhysicsEngineParameters, self.handles)
        if has_changed := theirs != ours:
            pybullet.setGravity(*(theirs[f"gravityAcceleration{axis}"] for axis in "XYZ"), self._own)
            solver = {name: theirs[name] for name in ("fixedTimeStep", "numSubSteps", "numSolverIterations")}
            pybullet.setPhysicsEngineParameter(**solver, physicsClientId=self._own)
        for link in self._links:
            theirs, ours = (pybullet.getDynamicsInfo(*link, server) for server in self.handles)
            if changes := {name: theirs[at] for name, at in _DYNAMICS.items() if theirs[at] != ours[at]}:
                pybullet.changeDynamics(*link, **changes, physicsClientId=self._own)
                has_changed = True
        return has_changed

    def _read(self, server: int) -> tuple[Native, ...]:
        return tuple(
            (
                pybullet.getBasePositionAndOrientation(body, server),
                pybullet.getBaseVelocity(body, server),
                tuple(pybullet.getJointStateMultiDof(body, joint, server)[:2] for joint in joints),
            )
            for body, joints in self._bodies.items()
        )

    def save(self) -> tuple[Native, ...]:
        return self._read(self._own)

    def restore(self, saved: tuple[Native, ...]) -> None:
        server = self._own
        if pybullet.getNumBodies(server) != len(saved):
            raise ValueError("the env's steps add or remove PyBullet bodies; undo that in olta_gym.register_snapshot")
        for (body, joints), (pose, velocity, states) in zip(self._bodies.items(), saved, strict=True):
            pybullet.resetBasePositionAndOrientation(body, *pose, server)
            pybullet.resetBaseVelocity(body, *velocity, server)
            for joint, state in zip(joints, states, strict=True):
                pybullet.resetJointStateMultiDof(body, joint, *state, server)

    def key(self, saved: tuple[Native, ...]) -> Hashable:
        return saved

    def recipe(self) -> Recipe:
        raise Uncopyable("a PyBullet server is good in this process alone")

    def counterpart(self, value: Native) -> object | None:
        return None
