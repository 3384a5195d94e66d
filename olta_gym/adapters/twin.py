"""The private twin of somebody else's env, on which an agent plans."""

import contextlib
import copy
from typing import Any

import gymnasium as gym

from olta_gym.adapters.copying import Copier, attributes, first_difference, set_attributes
from olta_gym.adapters.snapshots import Snapshot
from olta_gym.adapters.wrappers import layers_of
from olta_gym.rng import PythonRandom


def refusal(env: gym.Env, cause: str) -> ValueError:
    name = type(env.unwrapped).__name__
    return ValueError(
        f"cannot plan on {name}: {cause}. Say how to save and restore all of its state:\n\n"
        "    olta_gym.register_snapshot(\n"
        f"        {name},\n"
        "        save=lambda env: (env.position, list(env.items)),\n"
        "        restore=lambda env, saved: vars(env).update(position=saved[0], items=list(saved[1])),\n"
        "    )\n\n"
        "or give the agent an olta_gym.Model in place of the env."
    )


class Twin:
    """Twins of the `kept` layers of `env`, inside out. `top` is the one to step."""

    def __init__(self, env: gym.Env, kept: list[Any], snapshot: Snapshot | None, noise: PythonRandom) -> None:
        self._live, self._snapshot, self._noise = kept, snapshot, noise
        self.layers: list[Any] = [object.__new__(type(layer)) for layer in kept]
        self.inner, self.top = self.layers[0], self.layers[-1]
        self._env = env
        self._make_copier()
        self._copied = self.layers[1:] if snapshot else self.layers  # those saved by copying
        self._own: dict[str, Any] | None = None
        self._engines: set[str] = set()  # the attributes that cannot be copied
        self._remade: Any = None

    def _make_copier(self) -> None:
        twins = {id(one): pair[1] for pair in zip(self._live, self.layers, strict=True) for one in pair}
        for layer in layers_of(self._env)[1:]:  # a wrapper that is left out stands for the next one in
            twins.setdefault(id(layer), twins[id(layer.env)])
        self._copier = Copier(twins, self._noise)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_copier()  # it knows objects by their ids

    def follow(self) -> Any:
        """Put the twin in the live env's state, and return that state saved."""
        whole = not self._snapshot or self._snapshot.follow == "copy"
        first = 0 if whole else 1
        self._copy_from_live(first)
        if self._snapshot and self._snapshot.follow == "share":
            self._share(self._snapshot)
        elif self._snapshot and not whole:
            self._restore_from_live(self._snapshot)
        self._quieten()
        return self.save()

    def save(self) -> Any:
        inner = self._snapshot and self._snapshot.save(self.inner)
        return inner, self._copied and self._copier.freeze([attributes(layer) for layer in self._copied])

    def restore(self, saved: Any) -> None:
        if self._snapshot:
            self._snapshot.restore(self.inner, saved[0])
        if self._copied:
            for layer, values in zip(self._copied, self._copier.thaw(saved[1]), strict=True):
                set_attributes(layer, values)

    def _copy_from_live(self, first: int) -> None:
        for live, twin in zip(self._live[first:], self.layers[first:], strict=True):
            theirs = attributes(live)
            try:
                values = self._copier.thaw(self._copier.freeze(theirs))
            except Exception as error:
                raise self._refusal(
                    live, f"its attribute {self._culprit(theirs)!r} cannot be copied ({error})"
                ) from error
            set_attributes(twin, values)
            for name in theirs if not self._snapshot or twin is not self.inner else ():
                if place := first_difference(theirs[name], values[name], self._copier, name, set()):
                    raise self._refusal(live, f"a copy of it loses {place}")

    def _refusal(self, layer: Any, cause: str) -> ValueError:
        if layer is self._live[0]:
            return refusal(layer, cause)
        return ValueError(
            f"cannot plan through the wrapper {type(layer).__name__}: {cause}; give the agent the env inside"
        )

    def _culprit(self, values: dict[str, Any]) -> str:
        for name, value in values.items():
            try:
                self._copier.thaw(self._copier.freeze(value))
            except Exception:
                return name
        return "?"

    def _share(self, snapshot: Snapshot) -> None:
        live = vars(self._live[0])
        if self._own is None:
            self._own = {name: make(live[name]) for name, make in snapshot.own.items()}
        vars(self.inner).update(live, **self._own)
        if self._own:
            snapshot.restore(self._quieten(), snapshot.save(self._live[0]))

    def _restore_from_live(self, snapshot: Snapshot) -> None:
        live = self._live[0]
        theirs = attributes(live)
        while True:
            try:
                copyable = {name: value for name, value in theirs.items() if name not in self._engines}
                vars(self.inner).update(self._copier.thaw(self._copier.freeze(copyable)))
                break
            except Exception:  # an engine, say: take the one that a new env comes with
                name = self._culprit(copyable)
                self._remade = self._remade or self._remake(live, name)
                vars(self.inner)[name] = getattr(self._remade, name)
                self._engines.add(name)
        saved = snapshot.save(live)
        with contextlib.suppress(Exception):  # an engine's own kind of snapshot
            saved = self._copier.thaw(self._copier.freeze(saved))  # in case it holds the live env's arrays
        snapshot.restore(self._quieten(), saved)

    def _remake(self, live: gym.Env, name: str) -> Any:
        env: Any
        try:
            if isinstance(live, gym.utils.EzPickle):
                env = copy.deepcopy(live)
            else:
                env = gym.make(live.spec).unwrapped if live.spec else type(live)()
            vars(env)["render_mode"] = None
            env.reset(seed=0)
        except Exception as error:
            raise ValueError(
                f"cannot plan on {type(live).__name__}: its attribute {name!r} cannot be copied, and making a "
                f"second env failed ({error}); register the env and make it with gym.make"
            ) from error
        return env

    def _quieten(self) -> Any:
        """No window, and none of the real noise."""
        draws = any(type(layer).__name__ == "AddRenderObservation" for layer in self.layers)
        values = vars(self.inner)
        if values.get("render_mode") == "human" or (self._snapshot and self._snapshot.observe and not draws):
            values["render_mode"] = None
        values["_np_random"] = self._noise.generator
        return self.inner
