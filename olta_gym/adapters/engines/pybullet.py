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
_DYNAMICS |= {"localInertiaDiagonal": 2, "collisionMargin": 11}
_CONTACT = {"contactDamping": 8, "contactStiffness": 9}  # they can only be set together
#: Likewise for `getJointInfo`.
_JOINT_DYNAMICS = {"jointDamping": 6}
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


def _shapes(body: int, link: int, server: int) -> Native:
    """Describe a link's collision shapes. A mesh that came from no file is known only by its vertices."""
    shapes = pybullet.getCollisionShapeData(body, link, server)
    if any(kind == pybullet.GEOM_MESH and file == b"unknown_file" for _, _, kind, _, file, *_ in shapes):
        _, vertices = pybullet.getMeshData(body, link, physicsClientId=server)
        return *shapes, vertices
    return shapes


def _size_of(shape: Native) -> dict[str, object] | None:
    """Return the keywords that make a shape of this size, or None for a mesh and the like."""
    _, _, kind, dimensions, *_ = shape
    if kind == pybullet.GEOM_SPHERE:
        return {"radius": dimensions[0]}
    if kind == pybullet.GEOM_BOX:
        return {"halfExtents": [length / 2 for length in dimensions]}
    if kind in (pybullet.GEOM_CYLINDER, pybullet.GEOM_CAPSULE):
        return {"height": dimensions[0], "radius": dimensions[1]}
    return None


class Server(Engine):
    """It cannot be exact: the positions of links that a server reports lag a substep, and those cannot be set."""

    name = "PyBullet"
    tolerance = 0.1
    unreadable = frozenset(
        [
            *("linearDamping", "angularDamping", "anisotropicFriction", "frictionAnchor", "maxJointVelocity"),
            *("jointLowerLimit", "jointUpperLimit", "createConstraint", "changeConstraint"),
        ]
    )

    def __init__(self, live: int, own: int) -> None:
        super().__init__(None)
        self.handles = self._live, self._own = live, own
        self._bodies = _bodies(own)
        self._links = [(body, at) for body in self._bodies for at in range(_BASE, pybullet.getNumJoints(body, own))]
        self._rebuilt: dict[int, Native] = {}
        self._last_changes: dict[tuple[int, int], dict[str, Native]] = {}

    def mirror(self) -> bool:
        constraints = {pybullet.getNumConstraints(server) for server in self.handles}
        if _bodies(self._live) != self._bodies or len(constraints) > 1:
            raise Uncopyable("its PyBullet server has other bodies or constraints than that of a second env")
        has_changed = self._mirror_shapes()
        has_changed |= self._mirror_settings()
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
            has_changed |= self._mirror_dynamics(*link)
        return has_changed

    def _mirror_dynamics(self, body: int, link: int) -> bool:
        theirs, ours = (pybullet.getDynamicsInfo(body, link, server) for server in self.handles)
        changes = {name: theirs[at] for name, at in _DYNAMICS.items() if theirs[at] != ours[at]}
        if "mass" in changes:  # a new mass brings a new inertia, unless that is given
            changes["localInertiaDiagonal"] = theirs[_DYNAMICS["localInertiaDiagonal"]]
        if any(theirs[at] != ours[at] and theirs[at] >= 0 for at in _CONTACT.values()):
            changes |= {name: theirs[at] for name, at in _CONTACT.items()}
        if link != _BASE:
            theirs, ours = (pybullet.getJointInfo(body, link, server) for server in self.handles)
            changes |= {name: theirs[at] for name, at in _JOINT_DYNAMICS.items() if theirs[at] != ours[at]}
        if not changes or changes == self._last_changes.get((body, link)):  # the server may round what it is given
            return False
        self._last_changes[body, link] = changes
        pybullet.changeDynamics(body, link, **changes, physicsClientId=self._own)
        return True

    def _mirror_shapes(self) -> bool:
        """Build a body again whose shape differs, if it is one sphere, box, cylinder or capsule."""
        has_changed = False
        for body, link in self._links:
            theirs, ours = (_shapes(body, link, server) for server in self.handles)
            if theirs == ours:
                continue
            size = _size_of(theirs[0]) if len(theirs) == 1 and not pybullet.getNumJoints(body, self._own) else None
            if size is None:
                self.doubt = f"PyBullet's body {body} has another shape in the second env on which they are made"
            elif self._rebuilt.get(body) != theirs:
                self._rebuilt[body] = theirs
                self._rebuild(body, theirs[0], size)
                has_changed = True
        return has_changed

    def _rebuild(self, body: int, shape: Native, size: dict[str, object]) -> None:
        _, _, kind, _, _, position, orientation = shape
        mass, _, _, centre, axes, *_ = pybullet.getDynamicsInfo(body, _BASE, self._live)
        position, orientation = pybullet.multiplyTransforms(centre, axes, position, orientation)
        frame = {"collisionFramePosition": position, "collisionFrameOrientation": orientation}
        inertial_frame = {"baseInertialFramePosition": centre, "baseInertialFrameOrientation": axes}
        pybullet.removeBody(body, self._own)
        made = pybullet.createCollisionShape(kind, **size, **frame, physicsClientId=self._own)
        self._last_changes.pop((body, _BASE), None)
        if pybullet.createMultiBody(mass, made, **inertial_frame, physicsClientId=self._own) != body:
            raise Uncopyable(f"its PyBullet body {body} has another shape than that of a second env")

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
