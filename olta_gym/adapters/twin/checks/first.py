"""The checks of a twin before its first plan. They refuse the env, warn of it, or find hints for its user."""

import contextlib
from collections.abc import Iterator

from olta_gym.adapters.twin.attributes.bookkeeping import lack, paths_of
from olta_gym.adapters.twin.attributes.paths import Path, root_of
from olta_gym.adapters.twin.borrowing import is_the_only_thread
from olta_gym.adapters.twin.checks.files import file_warnings
from olta_gym.adapters.twin.checks.foresight import drawn_but_unreadable, foreseen
from olta_gym.adapters.twin.checks.hints import NO_HINTS, Hints, find_hints
from olta_gym.adapters.twin.checks.trial import Trial, offers_a_sound_snapshot, play_runs, try_twin
from olta_gym.adapters.twin.code.program import Program
from olta_gym.adapters.twin.generators import GLOBAL_GENERATORS, position_of, state_of
from olta_gym.adapters.twin.refusals import refusal
from olta_gym.adapters.twin.snapshots import secret_of
from olta_gym.adapters.twin.time_limit import TimeLimits
from olta_gym.adapters.twin.world import Moment, TwinWorld
from olta_gym.compiled.rng import PythonRandom
from olta_gym.messages.blame import warn

_STEPS_FOR_HINTS = 72
_MOST_NAMES = 5
REMEDIES = (
    "If the agent should not know that, give resample=, a function that draws it again, or have the agent estimate it "
    "with observations_only=True"
)


class FirstChecks:
    """For the twin of `world`, which draws from `noise`. `bookkeeping` are the names that the user has declared.

    Without `sees_all`, the user has already said what the agent cannot know.
    """

    def __init__(
        self, world: TwinWorld, noise: PythonRandom, clock: TimeLimits, bookkeeping: tuple[str, ...], sees_all: bool
    ) -> None:
        self._sees_all = sees_all
        self._world = world
        self._dynamics = world.dynamics
        self._noise = noise
        self._clock = clock
        self._bookkeeping = bookkeeping
        self.are_passed = False
        #: How many times the usual steps the search for hints may take.
        self.thoroughness = 1
        self.hints = NO_HINTS
        #: The attributes that a reset draws and no observation shows.
        self.foreseen: list[str] = []

    def offer_holds(self, present: Moment) -> bool:
        """Tell whether the env's own `get_state` and `set_state` pass the checks."""
        dynamics = self._dynamics
        try:
            dynamics.twin.look()
            dynamics.begin(present, None)
            with self.on_borrowed_noise():
                if not self._trial(present).is_repeatable:
                    return False
                return offers_a_sound_snapshot(dynamics, self._noise, present, self._declared_places())
        except Exception:  # if it is the step that raises, it will do so again
            return False
        finally:
            dynamics.end()
            present.saved = None

    def run(self, present: Moment) -> None:
        twin = self._dynamics.twin
        snapshot = twin.original.snapshot
        has_users_snapshot = snapshot is not None and not snapshot.is_built_in
        if twin.attributes:
            for message in file_warnings(twin.attributes.lives, twin.attributes.inventory, has_users_snapshot):
                warn(message)
        try:
            with self.on_borrowed_noise():
                self._try_and_find_hints(present)
            twin.usage.bookkeeping = self._bookkeeping  # only now, so that the trial could refute it
        finally:
            self._dynamics.start_again()
        self._world.is_exact = not twin.tolerance
        self._world.has_keys = twin.has_keys
        self._world.hides_state = bool(twin.attributes) and twin.has_keys and not twin.tolerance
        if self._sees_all and twin.attributes and (snapshot is None or snapshot.needs_copying):
            self.foreseen = foreseen(twin)
        for message in self._warnings(has_users_snapshot):
            warn(message)
        if self.hints.bookkeeping:
            self._world.hint = (
                f"{', '.join(self.hints.bookkeeping)} of {type(twin.inner).__name__} seemed to affect no step, and "
                "kept equal states apart, which costs model calls. If no observation, reward or ending depends on "
                f"that, pass bookkeeping={[*self._bookkeeping, *self.hints.bookkeeping]}"
            )
        self.are_passed = True

    @contextlib.contextmanager
    def on_borrowed_noise(self) -> Iterator[None]:
        """Put the planner's stream back afterwards, so that the checks change no decision."""
        position = self._noise.position()
        try:
            yield
        finally:
            self._noise.go_back(position)

    def _try_and_find_hints(self, present: Moment) -> None:
        twin = self._dynamics.twin
        trial = self._trial(present)
        if not trial.is_repeatable:
            how = "its snapshot" if twin.original.snapshot else "a copy of its attributes"
            lent = twin.attributes.inventory.lent[:1] if twin.attributes else []
            cause = "".join(f"its attribute {name!r} cannot be copied, and " for name in lent)
            raise refusal(twin.inner, f"{cause}two runs from one state and one seed differ, so {how} misses some state")
        declared = self._declared_places()
        if twin.attributes and twin.attributes.has_state and twin.has_keys and not twin.tolerance:
            self.hints = self._hints(present, trial.reached, declared)

    def _hints(self, present: Moment, reached: list[Moment], declared: set[Path]) -> Hints:
        """A write to what was fixed voids the reached states, which are then played for anew."""
        states = [reached] if self.thoroughness == 1 else []

        def attempt() -> Hints:
            runs = 2 * self.thoroughness
            some = states.pop() if states else [present, *play_runs(self._dynamics, self._noise, present, runs).reached]
            return find_hints(self._dynamics, some, declared, self.thoroughness * _STEPS_FOR_HINTS)

        return self._dynamics.until_no_late_write(attempt)

    def _trial(self, present: Moment) -> Trial:
        dynamics = self._dynamics
        before = _positions_of_global_generators()
        trial = self._dynamics.until_no_late_write(lambda: try_twin(dynamics, self._noise, present))
        moved = {name for name, position in _positions_of_global_generators().items() if position != before[name]}
        # Beside other threads, a generator that has moved was the env's only if that makes the runs differ.
        if moved - dynamics.twin.usage.generators and (is_the_only_thread() or not trial.is_repeatable):
            dynamics.end()
            dynamics.twin.usage.generators.update(moved)
            dynamics.start_again()
            trial = self._dynamics.until_no_late_write(lambda: try_twin(dynamics, self._noise, present))
        if self._clock.inner:
            self._clock.stride = self._stride(present)
        if dynamics.twin.attributes:
            dynamics.twin.attributes.review()
        return trial

    def _stride(self, present: Moment) -> int:
        """Return the steps that a `TimeLimit` under a frame skip counts for one."""
        twin = self._dynamics.twin
        live = self._clock.inner[0]
        self._dynamics.step(present, self._dynamics.random_action(present, PythonRandom()), None)
        simulated = twin.layers[twin.original.layers.index(live)]
        return max(vars(simulated)["_elapsed_steps"] - live._elapsed_steps, 1)

    def _declared_places(self) -> set[Path]:
        return {path for name in self._bookkeeping for path in self._places_of(name)}

    def _places_of(self, name: str) -> set[Path]:
        """Return the paths that a declared name stands for. Raise if the env neither has it nor may come to have it."""
        twin = self._dynamics.twin
        inventory = twin.attributes.inventory if twin.attributes else None
        variables = {one.label: one.get() for one in inventory.variables()} if inventory else {}
        roots = [*((root_of(layer)[0], layer) for layer in twin.original.layers), *variables.items()]
        paths = paths_of(name, twin.original.layers, variables)
        program = inventory.program if inventory else Program(twin.original.layers, ())
        lacks = [lack(value, path[1:], program) for path in paths for root, value in roots if root == path[0]]
        if all(lacks):
            _, words = max(filter(None, lacks))
            raise ValueError(f"bookkeeping names {name!r}, but {words}")
        return paths

    def _warnings(self, has_users_snapshot: bool) -> Iterator[str]:
        twin = self._dynamics.twin
        name = type(twin.inner).__name__
        is_told = secret_of(twin.original.layers[0]) is not None or not self._sees_all
        if self.foreseen and not is_told:
            yield (
                f"plans on {name} see {_listed(self.foreseen)}, which reset draws and no observation shows. {REMEDIES}"
            )
        hidden = [one for one in self.hints.hidden if one not in self.foreseen]
        if hidden and not is_told:
            yield (
                f"plans on {name} see a hidden state: {_listed(hidden)}, which affects steps though the observation "
                f"does not show it. {REMEDIES}"
            )
        if self.hints.wrongly_declared:
            yield (
                f"{_listed(self.hints.wrongly_declared)} is declared as bookkeeping, but the steps of {name} depend on "
                "it, so the plans are wrong. Leave it out of bookkeeping"
            )
        if twin.attributes and twin.attributes.inventory.lent_unknown and not has_users_snapshot:
            yield (
                f"{_listed(twin.attributes.inventory.lent_unknown)} of {name} cannot be copied, so plans use that of a "
                "second env, which is made with the same arguments. If it holds any data or state of its own, save "
                "that in olta_gym.register_snapshot"
            )
        if not has_users_snapshot and (unreadable := drawn_but_unreadable(twin)):
            yield (
                f"the reset of {name} draws, and uses {_listed(unreadable)}, which its engine cannot read back. If "
                "that differs between episodes, plans are wrong; set it in the restore of olta_gym.register_snapshot"
            )


def _positions_of_global_generators() -> dict[str, object]:
    return {name: position_of(state_of(generator)) for name, generator in GLOBAL_GENERATORS.items()}


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMES])
