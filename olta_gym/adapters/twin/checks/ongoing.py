"""The checks of a twin while an episode is played: against the real steps, and for changes from outside."""

from olta_gym.adapters.features import equal
from olta_gym.adapters.link import ANOTHER_ENV
from olta_gym.adapters.twin.attributes.paths import Path, name_of, spelled, without_items
from olta_gym.adapters.twin.checks.replay import Replay
from olta_gym.adapters.twin.time_limit import TimeLimits
from olta_gym.adapters.twin.twin import Twin
from olta_gym.adapters.twin.world import Moment
from olta_gym.messages.blame import warn

_CHECKED_STEPS = {0, *(4**power for power in range(16))}  # of an episode
_CHANGES_IN_A_ROW = 3


class OngoingChecks:
    """Each warning about the `twin` is given once."""

    def __init__(self, twin: Twin, clock: TimeLimits) -> None:
        self._twin = twin
        self._clock = clock
        self._replay: Replay | None = Replay(twin.original)
        #: The state from which the next real step is to be replayed, if any.
        self.watched: Moment | None = None
        self._step_of_episode = 0
        self._mismatches = 0
        self._has_told_of_a_doubt = False
        #: For each place, the steps in a row before which it has changed; None once that has been told.
        self._streaks: dict[Path, int] | None = {}

    def watch(self, present: Moment, goes_on: bool) -> None:
        """Prepare to replay the coming step, if that is due."""
        self._step_of_episode = self._step_of_episode + 1 if goes_on else 0
        self.watched = None
        for engine in self._twin.engines.all:
            if engine.doubt and not self._has_told_of_a_doubt:
                self._has_told_of_a_doubt = True
                warn(f"plans may be wrong, as {engine.doubt}. Set it in the restore of olta_gym.register_snapshot")
        if self._replay and (self._step_of_episode in _CHECKED_STEPS or self._mismatches):
            self._replay.watch()
            self.watched = present

    def compare(self, action: object, obs: object, has_stepped: bool) -> None:
        """Warn if the twin, given the env's own noise, does not take the step that the env took."""
        replay = self._replay
        if replay is None or self.watched is None:
            return
        if not (has_stepped and self._clock) and equal(obs, self.watched.obs):  # it may not have been stepped
            return
        difference = replay.difference(action, obs) if has_stepped else None
        if not has_stepped or (not self._clock and replay.env_stood_still()):
            warn(ANOTHER_ENV)
            return
        self._mismatches = self._mismatches + 1 if difference else 0
        if self._mismatches > (1 if replay.twin.tolerance else 0):  # an inexact engine may miss a contact once
            self._replay = None
            lent = self._twin.attributes.inventory.lent if self._twin.attributes else []
            warn(
                f"the agent's twin of {type(self._twin.inner).__name__} does not do what the env did: {difference}. If "
                "the loop played another action than the one advised, pass it as act(obs, last_action=...), and "
                "after a reset call agent.reset(). Otherwise the plans are wrong, as the twin lacks some of the "
                "env's state"
                + "".join(f", such as what a reset put into {name!r}" for name in lent[:1])
                + ": save it in olta_gym.register_snapshot"
            )

    def note_changes_from_outside(self) -> None:
        """Warn if step after step drops the plan for something that simulated steps never use, as a drawing does."""
        attributes = self._twin.attributes
        if attributes is None or self._streaks is None or not (self._streaks or attributes.changed_from_outside):
            return
        draws_in_step = self._twin.original.layers[0].render_mode == "human"
        names = attributes.inventory.program.names
        paths = {without_items(path) for path in attributes.changed_from_outside}
        unused = [path for path in paths if draws_in_step or not names.issuperset(map(name_of, path[1:2]))]
        self._streaks = {path: self._streaks.get(path, 0) + 1 for path in unused}
        if max(self._streaks.values(), default=0) >= _CHANGES_IN_A_ROW:
            changing = sorted(map(spelled, unused))
            self._streaks = None
            warn(
                f"{', '.join(changing)} of {type(self._twin.inner).__name__} changed between steps, and each time "
                "the agent dropped its plan. If no observation, reward or ending depends on that, pass "
                f"bookkeeping={[*self._twin.usage.bookkeeping, *changing]}"
            )

    def release(self) -> None:
        if self._replay:
            self._replay.twin.release()
