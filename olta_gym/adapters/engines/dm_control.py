"""dm_control's `Physics`, around the twin's MuJoCo model and data."""

import copy
import operator

from dm_control.mujoco import wrapper

from olta_gym.adapters.engines import mujoco
from olta_gym.adapters.engines.base import Context, Dressed, Engine, Native, Recipe

#: From a `Physics` to the parts that a task may keep hold of.
_PARTS = ("data", "model", "named", "named.data", "named.model")


def make(live: Native, context: Context) -> Engine:
    return Physics(type(live), context.engine_of(live.data.ptr), live)


class Physics(Engine):
    """Its indexers by name are bound to one model's and one data's arrays, so it is built anew and never copied."""

    name = "dm_control"

    def __init__(self, kind: type, data: Engine, live: Native = None) -> None:
        assert isinstance(data, mujoco.Data)
        super().__init__(live)
        self._kind, self.needs = kind, [data, *data.needs]
        self.twin: Native = kind.__new__(kind)  # type: ignore[call-overload]
        self.twin._warnings_cause_exception = True
        self.twin._reload_from_data(wrapper.MjData(data.twin))
        self._own = set(vars(self.twin))
        self._ends = [self.twin] if live is None else [live, self.twin]
        self._parts = {id(operator.attrgetter(path)(end)): path for end in self._ends for path in _PARTS}
        if live is not None:
            data.starts_halfway = live.legacy_step
            data.mirror()  # the building has run `mj_forward`

    def _extras(self, physics: Native) -> dict[str, object]:
        """What a task's subclass has added."""
        return {name: value for name, value in vars(physics).items() if name not in self._own}

    def counterpart(self, value: Native) -> object | None:
        if any(value is end for end in self._ends):
            return Dressed(self.twin, extras) if (extras := self._extras(value)) else self.twin
        return operator.attrgetter(self._parts[id(value)])(self.twin) if id(value) in self._parts else None

    def recipe(self) -> Recipe:
        return _in_a_worker, (self._kind, self.needs[0], copy.copy(self._extras(self.twin)))

    def recipe_for(self, value: Native) -> Recipe | None:
        if any(value is end for end in self._ends):
            return getattr, (self, "twin")
        return (operator.attrgetter(f"twin.{self._parts[id(value)]}"), (self,)) if id(value) in self._parts else None


def _in_a_worker(kind: type, data: Engine, extras: dict[str, object]) -> Physics:
    engine = Physics(kind, data)
    engine.twin.__dict__.update(extras)
    return engine
