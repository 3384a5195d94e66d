"""A Box2D world that can be put back into an earlier state.

Box2D's sleep timers cannot be read, so it keeps its own, which start from zero at each real state.
"""

import itertools
import types

import Box2D

from olta_gym.adapters.engines.base import Native, Uncopyable


class RestorableWorld(Box2D.b2World):
    """Bodies that a simulation makes or destroys are only switched off, so that no saved state points at nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.moving: list[Native] = []
        #: For how many seconds each of those has been nearly still.
        self.rests: tuple[float, ...] = ()
        #: The pairs of fixtures that a restore found parted, and those that it found newly touching.
        self.news: tuple[list[Native], list[Native]] | None = None

    def CreateBody(self, *args: Native, **settings: Native) -> Native:
        body = super().CreateBody(*args, **settings)
        if body.type != Box2D.b2_staticBody:
            self.moving.append(body)
        return body

    def DestroyBody(self, body: Native) -> None:
        if body not in self.moving:
            raise Uncopyable("its step destroys a static body of Box2D's")
        body.active = False

    def Step(self, seconds: float, *iterations: int) -> None:
        """The first step after a restore reports its contacts, and starts from no impulses of another simulation."""
        news, self.news, self.warmStarting = self.news, None, self.news is None
        if news and (listener := self.contactListener):
            for event, pairs in zip((listener.EndContact, listener.BeginContact), news, strict=True):
                for first, second in pairs:
                    event(types.SimpleNamespace(fixtureA=first, fixtureB=second))
        super().Step(seconds, *iterations)
        rests = itertools.zip_longest(self.moving, self.rests, fillvalue=0.0)
        self.rests = tuple(rest + seconds if _is_still(body) else 0.0 for body, rest in rests)
        if max(self.rests, default=0.0) >= Box2D.b2_timeToSleep and self.GetAllowSleeping():
            self._put_to_sleep()

    def _put_to_sleep(self) -> None:
        """As Box2D does: the bodies that have rested for long enough, and that no restless one holds awake."""
        rests = zip(self.moving, self.rests, strict=True)
        restless = [body for body, rest in rests if body.awake and body.active and rest < Box2D.b2_timeToSleep]
        for body in restless:  # the list grows on the way
            linked = [edge.other for edge in body.contacts if edge.contact.touching]
            for other in linked + [edge.other for edge in body.joints]:
                if other in self.moving and other not in restless:
                    restless.append(other)
        for body in self.moving:
            if body not in restless:
                body.awake = False


def _is_still(body: Native) -> bool:
    return (
        abs(body.angularVelocity) <= Box2D.b2_angularSleepTolerance
        and body.linearVelocity.length <= Box2D.b2_linearSleepTolerance
        and body.awake
        and body.sleepingAllowed
    )
