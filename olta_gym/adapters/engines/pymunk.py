"""pymunk's spaces. They pickle themselves, contacts and all, but for the things that are mended here."""

import ctypes

import pymunk
from pymunk._chipmunk_cffi import ffi

from olta_gym.adapters.engines.base import Native, Recipe, Uncopyable

#: In a body's struct, in doubles: from its mass to its transform, and the velocities that undo an overlap.
_MOTION, _BIAS = slice(2, 23), slice(24, 27)
_VELOCITY_AND_ANGLE = (10, 11, 14)
_ENDED = 3  # CP_ARBITER_STATE_CACHED
#: A copy may solve several contacts in another order.
TOLERANCE = 0.01


def copy_recipe(value: Native) -> Recipe | tuple[object, ...] | None:
    if isinstance(value, pymunk.Space):
        bodies = [(body, _struct(body)[_MOTION], _struct(body)[_BIAS]) for body in value.bodies]
        state = value.__getstate__()
        for name, arbiters in state["special"]:
            if name == "arbiters":  # its own pickle would take a contact that has ended for one that goes on
                arbiters[:] = [one for one in arbiters if one["state"] != _ENDED]
        data = {key: handler.data for key, handler in value._handlers.items()}
        return object.__new__, (type(value),), (state, bodies, data), None, None, _fill
    if type(value).__name__ != "CollisionHandler":
        return None
    handlers = value._space._handlers
    return _handler, (value._space, next(key for key in handlers if handlers[key] is value))


def _struct(body: Native) -> Native:
    numbers = (ctypes.c_double * _BIAS.stop).from_address(int(ffi.cast("uintptr_t", body._body)))
    if [numbers[at] for at in _VELOCITY_AND_ANGLE] != [*body.velocity, body.angle]:
        raise Uncopyable(f"pymunk {pymunk.version} lays out a body in a way that we do not know")
    return numbers


def _fill(space: Native, contents: Native) -> None:
    """Its own pickle lacks its handlers' data and its bodies' bias, and moves a body whose centre is off its origin."""
    state, bodies, handlers_data = contents
    space.__setstate__(state)
    for body, motion, bias in bodies:
        numbers = _struct(body)
        numbers[_MOTION] = motion
        numbers[_BIAS] = bias
    for key, data in handlers_data.items():
        space._handlers[key].data.update(data)


def _handler(space: Native, key: object) -> object:
    """The space has made it again. It does not pickle by itself."""
    return space._handlers[key]
