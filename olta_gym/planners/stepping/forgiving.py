"""For planners to which an overflow or a reward of NaN is a bad run, and no error."""

from olta_gym.model import FORBIDDEN, TERMINATED, Action, BadStep, Dynamics, Noise, State


class Forgiving:
    """An interpreted model in which such a step is a forbidden one."""

    def __init__(self, model: Dynamics) -> None:
        self._step, self.keep, self.mask, self.features = model.step, model.keep, model.mask, model.features
        self.model = model

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or name == "model":
            raise AttributeError(name)
        return getattr(self.model, name)

    def step(self, state: State, action: Action, rng: Noise) -> tuple[State, float, int]:
        try:
            return self._step(state, action, rng)
        except (BadStep, OverflowError, FloatingPointError):
            return state, FORBIDDEN, TERMINATED
