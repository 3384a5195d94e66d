"""The link for an agent that may not read its env's state. It copies the env once, and then goes its own way."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np

from olta_gym.adapters.link import ALL_ACTIONS, NEW_EPISODE, Knowledge, Reading, checked_info
from olta_gym.adapters.twin.link import TwinLink
from olta_gym.adapters.twin.masks import KEY
from olta_gym.adapters.twin.numbers import Place
from olta_gym.adapters.twin.time_limit import UNLIMITED, least
from olta_gym.adapters.twin.twin import STEPPING
from olta_gym.adapters.twin.world import Moment
from olta_gym.compiled.rng import PythonRandom
from olta_gym.messages import checks
from olta_gym.messages.blame import warn
from olta_gym.model import Action

_STEPS_OF_A_PROBE = 16


class Observation(NamedTuple):
    """What the agent was told in one `act`."""

    obs: object
    #: The actions that `info` allows, as bits, or `ALL_ACTIONS`.
    mask: int


class DetachedLink(TwinLink):
    """Of the env it later reads only the step count and whether it was seeded anew, to tell when an episode begins."""

    entries = (*STEPPING, "reset")

    def __init__(
        self, env: gym.Env, listed: object, see_step_limit: bool, bookkeeping: tuple[str, ...], knowledge: Knowledge
    ) -> None:
        super().__init__(env, listed, True, see_step_limit, bookkeeping, knowledge)
        self._is_measured = knowledge.set_state
        self._dynamics.is_detached = True
        self._dynamics.starts_by_reset = knowledge.observations_only or self._generator() is None
        #: The state of the twin when it was made.
        self.start: Moment | None = None
        #: The places whose numbers a few steps have changed, with their sizes.
        self.changing: dict[Place, int] = {}
        self._mark = self._clock.elapsed, self._generator()
        self._steps = 0
        if self._dynamics.starts_by_reset:  # now, since a reset of the env may draw what outlasts later resets
            try:
                self._copy_the_env(None, None)
            finally:
                self.leave()

    def compare_states_by_their_numbers(self) -> None:
        """Make the numbers that steps change the features, in place of the observation."""
        self._dynamics.feature_places = self.changing

    def _generator(self) -> object:
        return vars(self._inner).get("_np_random")

    def read(self, obs: object, info: object, played: Action) -> Reading:
        checks.refuse_reset_pair(obs, self._env.observation_space)
        obs = self._check(obs)
        masks = self._dynamics.masks
        told = Observation(obs, ALL_ACTIONS)
        if info is not None and masks.is_in(entries := checked_info(info)):
            told = Observation(obs, masks.bits(entries[KEY]))
        if self._clock.about_to_reset:
            self.steps_left = 0
            return told, told.mask, NEW_EPISODE
        if self.start is None or self.is_a_copy or not self.first_checks.are_passed:
            self._copy_the_env(obs, info)
        if info is None and self._is_measured and self._needs_info():
            warn("this env gives its action mask in info; call agent.act(obs, info)")
        self._dynamics.begin(self._present, None)
        self._count(self._steps + 1)
        return told, told.mask, NEW_EPISODE if self._was_reset() else 1

    def _copy_the_env(self, obs: object, info: object) -> None:
        dynamics = self._dynamics
        self._present = Moment(obs, None, self.world.actions.everything, UNLIMITED)
        if not dynamics.starts_by_reset:
            self._present = self._moment(obs, info)
        self.twin.look()
        dynamics.begin(self._present, None)
        if not self.first_checks.are_passed:
            dynamics.saved(self._present)  # which gives it its mask
            self._run_first_checks(self._present)
            with self.first_checks.on_borrowed_noise():
                self.changing = dynamics.until_no_late_write(self._probe)
        self.start = self._present
        self.is_a_copy = False

    def _probe(self) -> dict[Place, int]:
        dynamics = self._dynamics
        chooser = PythonRandom()
        dynamics.restart(0)
        dynamics.go_to(self._present)
        rows = [dynamics.numbers()]
        state: Moment | None = self._present
        for _ in range(_STEPS_OF_A_PROBE):
            state, _, has_ended = dynamics.step(state, dynamics.random_action(state, chooser), None)
            rows.append(dynamics.numbers())
            state = self._present if has_ended else state
        sizes = {}
        for place, first in rows[0].items():
            later = [row.get(place, np.zeros(0)) for row in rows[1:]]
            if all(len(one) == len(first) for one in later) and any((one != first).any() for one in later):
                sizes[place] = len(first)
        return sizes

    def _was_reset(self) -> bool:
        """That can be told only of an env that the loop steps."""
        elapsed, generator = self._mark
        self._mark = self._clock.elapsed, self._generator()
        is_seeded_anew = generator is not None and generator is not self._generator()
        return is_seeded_anew or self._clock.elapsed not in (elapsed, elapsed + 1)

    def start_episode(self) -> None:
        self._count(0)

    def _count(self, steps: int) -> None:
        self._steps = steps
        self.steps_left = least([self._clock.longest - steps])
