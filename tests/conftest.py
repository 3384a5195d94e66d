import gc
import math
import os
import random
import signal
import time
import types

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests take a core each already

import numpy as np
import pytest
from hypothesis import settings

from olta_gym.cli import main
from olta_gym.compiled import kernel, rng
from olta_gym.experiments import episodes
from olta_gym.planners import account
from olta_gym.registration import PAPERS_ENVS

# A background job starts out ignoring Ctrl-C, and would hand that on to the processes that tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.set_threshold(50_000)  # Numba leaves millions of objects, and each full collection walks them all

settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.register_profile("long", settings.get_profile("quick"), max_examples=5000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

#: Another number gives every agent another stream, whatever its seed. A test of good play holds for nearly all.
SEED_SHIFT = int(os.environ.get("OLTA_SEED_SHIFT", "0"))


@pytest.fixture(autouse=True)
def no_chance(monkeypatch):
    """What would come from the system's entropy, such as the start of an env that is reset with no seed, is fixed."""
    entropy = random.Random(SEED_SHIFT)
    monkeypatch.setattr(np.random.bit_generator, "randbits", entropy.getrandbits)
    monkeypatch.setattr(rng, "urandom", entropy.randbytes)
    random.seed(SEED_SHIFT)
    np.random.seed(SEED_SHIFT)
    if SEED_SHIFT:
        monkeypatch.setattr(
            "olta_gym.agents.agent.seed_for", lambda purpose, seed: rng.seed_for(f"{purpose} {SEED_SHIFT}", seed)
        )


@pytest.fixture(autouse=True)
def endless_patience(monkeypatch):
    """Keep a busy machine from bringing on the warnings about a long wait."""
    monkeypatch.setattr(account, "PATIENCE", math.inf)
    monkeypatch.setattr(episodes, "_LONG_WAIT", math.inf)


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when the test adds to its `seconds`."""
    clock = types.SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(time, "perf_counter", lambda: clock.seconds)
    monkeypatch.setattr(kernel, "_compile_seconds", 0.0)
    return clock


@pytest.fixture(params=list(PAPERS_ENVS))
def name(request):
    """Each of the paper's four envs."""
    return request.param


@pytest.fixture
def olta(capsys):
    """Runs the command in this process, and returns its status, output and error lines."""

    def run(*args):
        status = main([str(arg) for arg in args])
        out, err = capsys.readouterr()
        return status, out, [line for line in err.splitlines() if "compiling" not in line]

    return run
