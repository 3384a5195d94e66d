"""A Box2D world, built again from what can be read of the live one.

The solver's warm start cannot be read, so a restore is close and not exact.
"""

from collections.abc import Iterable
from typing import NamedTuple

import Box2D

from olta_gym.adapters.engines.base import Absent, Context, Dressed, Engine, Native, Recipe, Uncopyable
from olta_gym.adapters.engines.box2d_world import RestorableWorld

_IN_FLIGHT, _IN_CONTACT = 0.02, 0.25  # errors that two steps in a row have not been seen to pass
_BODY_SETTINGS = ("type", "linearDamping", "angularDamping", "fixedRotation", "bullet", "gravityScale")
_MATERIAL = ("density", "friction", "restitution", "sensor")
_FILTER = ("categoryBits", "maskBits", "groupIndex")
_LIMITS = ("limitEnabled", "limits", "motorEnabled")
_WORLD_SETTINGS = ("continuousPhysics", "subStepping", "autoClearForces")
_SETTINGS = "Box2D's settings"
_PARTS = (Box2D.b2World, Box2D.b2Body, Box2D.b2Fixture, Box2D.b2Joint)
_CALLBACKS = (Box2D.b2ContactListener, Box2D.b2ContactFilter, Box2D.b2RayCastCallback, Box2D.b2QueryCallback)
_NOT_THE_ENVS = {"this", "_b2World__data", "allowSleeping", "moving", "news", "rests"}


class _State(NamedTuple):
    bodies: tuple[tuple[Native, ...], ...]  # position, angle, velocity, spin, awake, active
    rests: tuple[float, ...]  # see `RestorableWorld.rests`
    motors: tuple[tuple[float, float], ...]  # speed, torque
    touching: frozenset[tuple[int, int]]  # the fixtures' places among the parts
    settings: tuple[object, ...] | None  # of the world and all its parts, where steps change any


def make(live: Native, context: Context) -> Engine:
    return Bodies(live)


def copy_recipe(vector: Native) -> Recipe:
    return Box2D.b2Vec2, tuple(vector)


def _settings_of(part: Native) -> tuple[tuple[str, object], ...]:
    """What a step may change of it, other than its motion."""
    if isinstance(part, Box2D.b2World):
        return ("gravity", tuple(part.gravity)), *((name, getattr(part, name)) for name in _WORLD_SETTINGS)
    if isinstance(part, Box2D.b2Fixture):
        bits = tuple(getattr(part.filterData, name) for name in _FILTER)
        return ("filterData", bits), *((name, getattr(part, name)) for name in _MATERIAL)
    if isinstance(part, Box2D.b2Joint):
        return tuple((name, getattr(part, name)) for name in _LIMITS)
    settings = [(name, getattr(part, name)) for name in (*_BODY_SETTINGS, "sleepingAllowed")]
    if part.type == Box2D.b2_staticBody:
        return *settings, ("transform", (part.position.tuple, part.angle)), ("active", part.active)
    return *settings, ("massData", (part.mass, tuple(part.localCenter), part.inertia))


def _apply(part: Native, settings: Iterable[tuple[str, Native]]) -> None:
    for name, value in settings:
        if name == "filterData":
            value = Box2D.b2Filter(**dict(zip(_FILTER, value, strict=True)))
        elif name == "massData":
            value = Box2D.b2MassData(mass=value[0], center=value[1], I=value[2])
        setattr(part, name, value)


def _address(thing: Native) -> int:
    return int(thing.this)


def _describe_shape(shape: Native) -> tuple[type, dict[str, Native]]:
    if isinstance(shape, Box2D.b2CircleShape):
        return Box2D.b2CircleShape, {"radius": shape.radius, "pos": tuple(shape.pos)}
    if isinstance(shape, Box2D.b2ChainShape):
        return Box2D.b2ChainShape, {"vertices_chain": shape.vertices}
    return type(shape), {"vertices": shape.vertices}


def _describe_fixture(fixture: Native) -> tuple[int, tuple[type, dict[str, Native]], dict[str, Native]]:
    bits = fixture.filterData
    settings = {"density": fixture.density, "friction": fixture.friction, "restitution": fixture.restitution}
    settings |= {"categoryBits": bits.categoryBits, "maskBits": bits.maskBits, "groupIndex": bits.groupIndex}
    return _address(fixture), _describe_shape(fixture.shape), {**settings, "isSensor": fixture.sensor}


def _describe_body(body: Native) -> tuple[int, dict[str, Native], list[Native], tuple[Native, ...]]:
    settings = {name: getattr(body, name) for name in _BODY_SETTINGS} | {"allowSleep": body.sleepingAllowed}
    if body.type == Box2D.b2_staticBody:
        settings |= {"position": tuple(body.position), "angle": body.angle}
    weight = body.massData
    mass = weight.mass, tuple(weight.center), weight.I
    return _address(body), settings, [_describe_fixture(fixture) for fixture in body.fixtures], mass


def _describe_joint(joint: Native) -> tuple[int, int, int, dict[str, Native]]:
    if not isinstance(joint, Box2D.b2RevoluteJoint):
        raise Uncopyable(f"of Box2D's joints only revolute ones can be copied, and it has a {type(joint).__name__}")
    settings = {
        "localAnchorA": tuple(joint.GetLocalAnchorA()),
        "localAnchorB": tuple(joint.GetLocalAnchorB()),
        "referenceAngle": joint.GetReferenceAngle(),
        "enableLimit": joint.limitEnabled,
        "lowerAngle": joint.lowerLimit,
        "upperAngle": joint.upperLimit,
        "enableMotor": joint.motorEnabled,
        "collideConnected": joint.collideConnected,
    }
    return _address(joint), _address(joint.bodyA), _address(joint.bodyB), settings


class Bodies(Engine):
    name = "Box2D"

    def __init__(self, live: Native) -> None:
        super().__init__(live)
        self._layout: object = None
        self._saves_settings = False
        self._settings: dict[int, object] = {}  # by the live part's address

    def mirror(self) -> bool:
        bodies, joints = self.live.bodies, self.live.joints
        layout = [_describe_body(body) for body in bodies], [_describe_joint(joint) for joint in joints]
        if layout != self._layout or len(bodies) != self._world.bodyCount:
            self.build(*layout, self.live.GetAllowSleeping())
            self._places[_address(self.live)] = 0
            self.edition += 1
        before, lives = self._settings, [self.live, *_parts(self.live), *joints]
        self._settings = {_address(part): _settings_of(part) for part in lives}
        self._at_start = tuple(self._settings.values())
        self._set(self._at_start)
        self._as_set = self._own_settings()  # Box2D rounds a mass that is set
        self.tolerance = _IN_CONTACT if self.live.contactCount else _IN_FLIGHT
        moving = [body for body in bodies if body.type != Box2D.b2_staticBody]
        self.restore(
            self._read(self.live, moving, joints)._replace(settings=self._at_start if self._saves_settings else None)
        )
        has_changed = any(before.get(address, now) != now for address, now in self._settings.items())
        self.edition += has_changed and not self._saves_settings
        return has_changed and not self._saves_settings

    def _own_settings(self) -> tuple[Native, ...]:
        return tuple(map(_settings_of, self._parts[: self._built]))

    def _set(self, settings: tuple[Native, ...]) -> None:
        for part, wanted, present in zip(self._parts, settings, self._own_settings(), strict=False):
            if wanted != present:
                _apply(part, [setting for setting in wanted if setting not in present])

    def late_writes(self) -> list[str]:
        return [] if self._saves_settings or self._own_settings() == self._as_set else [_SETTINGS]

    def save_too(self, parts: Iterable[str]) -> None:
        if _SETTINGS in parts and not self._saves_settings:
            self._saves_settings, self.edition = True, self.edition + 1

    def build(self, bodies: list[Native], joints: list[Native], may_sleep: bool) -> None:
        self._layout, self._world = (bodies, joints), RestorableWorld()
        self._world.SetAllowSleeping(may_sleep)
        self._parts: list[Native] = []
        self._places: dict[int, int] = {}  # by the address of the live object, or of the twin's
        self._pair(_address(self._world), self._world)
        for address, settings, fixtures, (mass, centre, inertia) in bodies:
            body = self._pair(address, self._world.CreateBody(**settings))
            for fixture_address, (kind, geometry), material in fixtures:
                self._pair(fixture_address, body.CreateFixture(shape=kind(**geometry), **material))
            if body.mass != mass:
                body.massData = Box2D.b2MassData(mass=mass, center=centre, I=inertia)
        self._joints = []
        for address, first, second, settings in joints:
            joint = self._world.CreateRevoluteJoint(bodyA=self._twin(first), bodyB=self._twin(second), **settings)
            self._joints.append(self._pair(address, joint))
        self._built = len(self._parts)

    def _pair(self, address: int, twin: Native) -> Native:
        self._places[address] = self._places[_address(twin)] = len(self._parts)
        self._parts.append(twin)
        return twin

    def _twin(self, address: int) -> Native:
        return self._parts[self._places[address]] if address in self._places else None

    def part(self, place: int) -> Native:
        return self._parts[place]

    def callback(self, kind: type) -> Native:
        """A new one, with no attributes."""
        twin: Native = object.__new__(kind)
        next(base for base in _CALLBACKS if issubclass(kind, base)).__init__(twin)
        return self._pair(_address(twin), twin)

    def recipe(self) -> Recipe:
        return _without_a_live_one, (self._layout, self._world.GetAllowSleeping(), self._at_start, self._saves_settings)

    def recipe_for(self, value: Native) -> Recipe | None:
        if isinstance(value, _CALLBACKS):
            return Bodies.callback, (self, type(value))
        if isinstance(value, Box2D.b2Vec2):
            return copy_recipe(value)
        if isinstance(value, Box2D.b2FixtureDef | Box2D.b2Shape):
            return Absent, (type(value).__name__,)
        if not isinstance(value, _PARTS):
            return None
        if (place := self._places.get(_address(value), self._built)) >= self._built:
            raise Uncopyable("its step makes new bodies of Box2D's")
        return Bodies.part, (self, place)

    def save(self) -> _State:
        if self._world.news is not None:
            return self._restored
        state = self._read(self._world, self._world.moving, self._joints)
        return state._replace(settings=self._own_settings()) if self._saves_settings else state

    def _read(self, world: Native, bodies: list[Native], joints: list[Native]) -> _State:
        return _State(
            tuple(
                (one.position.tuple, one.angle, one.linearVelocity.tuple, one.angularVelocity, one.awake, one.active)
                for one in bodies
            ),
            world.rests if world is self._world else (),
            tuple((joint.motorSpeed, joint.GetMaxMotorTorque()) for joint in joints),
            self._touching(world),
            None,
        )

    def _touching(self, world: Native) -> frozenset[tuple[int, int]]:
        pairs = []
        for contact in world.contacts if world.contactCount else ():
            if contact.touching:
                pairs.append((self._place(contact.fixtureA), self._place(contact.fixtureB)))
        return frozenset(pairs)

    def _place(self, fixture: Native) -> int:
        if _address(fixture) not in self._places:  # a simulated step has made it
            self._pair(_address(fixture), fixture)
        return self._places[_address(fixture)]

    def restore(self, saved: _State) -> None:
        world = self._world
        listener, world.contactListener = world.contactListener, None
        if saved.settings:
            self._set(saved.settings)
        if world.contactCount or len(world.moving) > len(saved.bodies):
            for body in world.moving:
                body.active = False  # which drops its contacts
        for joint, (speed, torque) in zip(self._joints, saved.motors, strict=True):
            joint.motorSpeed, joint.maxMotorTorque = speed, torque
        for body, (position, angle, velocity, spin, awake, active) in zip(world.moving, saved.bodies, strict=False):
            body.transform = position, angle
            body.awake = False  # which clears its forces and its sleep timer
            body.active, body.awake = active, awake
            if awake:
                body.linearVelocity, body.angularVelocity = velocity, spin
        world.contactManager.FindNewContacts()
        Box2D.b2World.Step(world, 0.0, 0, 0)  # finds what touches, and moves nothing
        world.contactListener, world.rests = listener, saved.rests
        touching, self._restored = self._touching(world), saved
        world.news = self._fixtures(saved.touching - touching), self._fixtures(touching - saved.touching)

    def _fixtures(self, pairs: frozenset[tuple[int, int]]) -> list[tuple[Native, Native]]:
        return [(self._parts[first], self._parts[second]) for first, second in sorted(pairs)]

    def counterpart(self, value: Native) -> object | None:
        if isinstance(value, _CALLBACKS) and _address(value) not in self._places:
            self._places[_address(value)] = self._places[_address(self.callback(type(value)))]
        if not isinstance(value, (*_PARTS, *_CALLBACKS)):
            return value if isinstance(value, Box2D.b2FixtureDef | Box2D.b2Shape) else None
        twin = self._twin(_address(value))
        if twin is None and isinstance(value, Box2D.b2Body) and value in self._world.moving:
            twin = value
        if twin is None:
            return None
        attributes = {name: one for name, one in vars(value).items() if name not in _NOT_THE_ENVS}
        if isinstance(value, Box2D.b2World):
            attributes["contactListener"] = value.contactListener
            attributes |= {"contactFilter": value.contactFilter} if value.contactFilter else {}
            attributes["labelled"] = [part for part in _parts(value) if part.userData is not None]
        elif not isinstance(value, _CALLBACKS) and value.userData is not None:
            attributes["userData"] = value.userData
        return Dressed(twin, attributes)


def _without_a_live_one(
    layout: tuple[list[Native], list[Native]], may_sleep: bool, settings: tuple[object, ...], saves_settings: bool
) -> Bodies:
    engine = Bodies(None)
    engine.build(*layout, may_sleep)
    engine._set(settings)
    engine._as_set, engine._saves_settings = engine._own_settings(), saves_settings
    return engine


def _parts(world: Native) -> list[Native]:
    return [part for body in world.bodies for part in (body, *body.fixtures)]
