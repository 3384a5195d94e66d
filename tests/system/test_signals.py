"""One Ctrl-C or SIGTERM is enough, wherever it lands."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import threading
import time

import pytest
from helpers import wait_until

from olta_gym import OLTA, load_recording
from olta_gym.system import interrupts

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
BOTH = pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)


def in_a_finalizer(number):
    class Doomed:
        def __del__(self):
            signal.raise_signal(number)

    Doomed()


def in_a_callback_from_c(number):
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(number))()


def under_a_bare_except(number):
    with contextlib.suppress(BaseException):
        signal.raise_signal(number)


def turned_into_another_error(number):
    try:
        signal.raise_signal(number)
    except KeyboardInterrupt:
        raise ImportError("as an extension module that is interrupted does") from None


DROPS = [in_a_finalizer, in_a_callback_from_c, under_a_bare_except, turned_into_another_error]


@pytest.mark.parametrize("drop", DROPS)
def test_act_ends_although_the_exception_is_dropped_and_the_agent_plays_on(drop):
    def step(place, action, rng):
        if drops:
            drops.pop()(signal.SIGINT)
            time.sleep(3600)
        return place, float(action), False

    drops = []
    agent = OLTA(step, "periodic:1", actions=2, planner="beam", horizon=2, seed=0)
    assert agent.act(0) == 1
    drops.append(drop)
    with pytest.raises(KeyboardInterrupt):
        agent.act(0)
    assert agent.act(0) == 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler


@BOTH
@pytest.mark.parametrize("drop", DROPS)
def test_a_command_ends_although_the_exception_is_dropped(drop, number, olta, monkeypatch, tmp_path):
    monkeypatch.setattr("olta_gym.experiments.sweep.check_cells", lambda cells: (drop(number), time.sleep(3600)))
    status, _, lines = olta("sweep", "TrackDiscrete", "--agents", "random", "--out", tmp_path)
    assert status == 130 and lines[-1] == "olta: interrupted"


def test_a_block_that_ends_before_the_repeat_raises_all_the_same():
    with pytest.raises(KeyboardInterrupt), interrupts.Guard():
        under_a_bare_except(signal.SIGINT)


def test_repeats_leave_the_clean_up_alone_and_a_second_ctrl_c_does_not():
    done = []
    with pytest.raises(KeyboardInterrupt), interrupts.Guard():
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            time.sleep(0.35)
            done.append("the first part")
            signal.raise_signal(signal.SIGINT)
            done.append("the second part")
    assert done == ["the first part"]


def test_a_users_handler_runs_once_and_what_it_raises_is_what_ends_the_block():
    def handler(*_):
        heard.append(True)
        if len(heard) == 2:
            sys.exit(3)

    heard, before = [], signal.signal(signal.SIGTERM, handler)
    try:
        with interrupts.Guard():
            signal.raise_signal(signal.SIGTERM)
        with pytest.raises(SystemExit, match="3"), interrupts.Guard():
            in_a_finalizer(signal.SIGTERM)
            time.sleep(3600)
        assert len(heard) == 2 and signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_held_signal_waits_for_the_end_of_the_block_and_is_not_raised_in_another_thread():
    def compile_elsewhere():
        with interrupts.held_back():
            interrupts.raise_pending()
        done.append("the thread")

    done = []
    with pytest.raises(KeyboardInterrupt), interrupts.held_back():
        signal.raise_signal(signal.SIGINT)
        thread = threading.Thread(target=compile_elsewhere)
        thread.start()
        thread.join()
        done.append("the block")
    assert done == ["the thread", "the block"]


@contextlib.contextmanager
def command(line, folder, **variables):
    words = [sys.executable, "-m", "olta_gym", *line.split()]
    with subprocess.Popen(words, cwd=folder, env=os.environ | variables, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def test_ctrl_c_stops_a_run_and_keeps_its_recording(tmp_path):
    def has_recorded_some():
        return any(path.stat().st_size > 20_000 for path in tmp_path.iterdir())

    with command("run TrackDiscrete --episodes 100000000 --record a.olta", tmp_path) as process:
        wait_until(lambda: process.poll() is not None or has_recorded_some())
        process.send_signal(signal.SIGINT)
        assert process.communicate()[1].endswith("olta: interrupted\n") and process.returncode == 130
    assert load_recording(tmp_path / "a.olta").episodes[-1].terminated


@BOTH
def test_it_is_heard_while_compiling(number, tmp_path):
    with command("run TrackDiscrete --episodes 100000000", tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) as process:
        assert "compiling" in process.stderr.readline()
        process.send_signal(number)
        assert process.communicate()[1] == "olta: interrupted\n"


def test_sigterm_ends_a_sweep_which_says_that_it_resumes(tmp_path):
    with command("sweep TrackDiscrete --agents random --episodes 100000000 --jobs 1 --out s", tmp_path) as process:
        wait_until(lambda: process.poll() is not None or (tmp_path / "s/results.sqlite").exists())
        process.terminate()
        assert "the same command resumes" in process.communicate()[1]
