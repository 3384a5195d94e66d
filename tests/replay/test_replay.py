import json
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA, make, trace
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageSequence

from olta_gym import OLTA, OLUCT, Recorder, load_recording
from olta_gym.envs.drawing import paint as drawing
from olta_gym.envs.drawing.paint import pygame
from olta_gym.replay import close_up, stage
from olta_gym.replay.board import Board
from olta_gym.replay.export import _Film
from olta_gym.replay.viewer import Viewer

SAMPLE = DATA / "recording-v1.olta"


def record(path, name="PTSPDiscrete", steps=30, criterion="sdsd", **settings):
    env = make(name, **settings)
    agent = OLTA(env, criterion, seed=0) if criterion else OLUCT(env, seed=0)
    with Recorder(env, agent, path) as recorder:
        trace(recorder, agent, steps)
    return load_recording(path)


def test_a_recording_equals_the_run_and_changes_no_decision(name, tmp_path):
    steps = [step for episode in record(tmp_path / "a.olta", name, 20, misstep=0.3).episodes for step in episode.steps]
    env = make(name, misstep=0.3)
    agent, (obs, _) = OLTA(env, "sdsd", seed=0), env.reset(seed=0)
    assert len(steps) == 20
    for step in steps:
        assert np.array_equal(step.state, np.ravel(obs))
        action, decision = agent.act(obs), agent.last_decision
        obs, reward, terminated, _, info = env.step(action)
        assert (step.advised, step.applied, step.reward, step.crashed) == (
            action,
            info["applied_action"],
            reward,
            info["crashed"],
        )
        assert all(
            getattr(step, key) == getattr(decision, key)
            for key in ("reused", "reason", "plan", "model_calls", "statistic")
        )
        assert np.array_equal(step.values, agent.tree.values, equal_nan=True)
        assert 0 < len(step.predicted) <= 40 and step.predicted[0, 0] == pytest.approx(
            np.ravel(agent.tree.child(action).states)[0], abs=1e-4
        )
        obs = env.reset()[0] if terminated else obs


def test_an_interruption_keeps_the_finished_episodes_and_no_half_file(tmp_path):
    env, path = make("TrackDiscrete", misstep=0), tmp_path / "a.olta"
    path.write_bytes(SAMPLE.read_bytes())
    for steps in (1, 5):
        agent = OLUCT(env, seed=0)
        with pytest.raises(KeyboardInterrupt), Recorder(env, agent, path) as recorder:
            trace(recorder, agent, steps)
            assert path.read_bytes() == SAMPLE.read_bytes()
            raise KeyboardInterrupt
    assert [len(episode.steps) for episode in load_recording(path).episodes] == [2, 2] and list(tmp_path.iterdir()) == [
        path
    ]


def test_the_stored_sample_of_format_1_opens(tmp_path):
    recording = load_recording(SAMPLE)
    assert (recording.env, recording.agent, len(recording.episodes)) == (
        "olta_gym/PTSPDiscrete-v0",
        "OLTA (sdsd:1.5)",
        2,
    )
    episode = recording.episodes[1]
    assert episode.terminated and episode.final_state[[0, 1, 4]].tolist() == [3, 2, 1] and episode.steps[-1].reward == 1
    assert recording._repr_html_().startswith('<img alt="a replay" src="data:image/gif;base64,R0lGODlh')


def picture(board, size, now, overlays=()):
    board.paint(surface := pygame.Surface(size), now, set(overlays))
    return drawing.as_array(surface).astype(int)


def holds(pixels, point, colour, reach=2):
    x, y = np.round(point).astype(int)
    return (abs(pixels[y - reach : y + reach + 1, x - reach : x + reach + 1] - colour).max(axis=2) < 30).any()


@pytest.mark.parametrize("name", ["TrackContinuous", "PTSPDiscrete"])
def test_what_is_drawn_where(name, tmp_path):
    recording, size = record(tmp_path / "a.olta", name, 8, misstep=0), (1400, 900)
    board, steps = Board([recording], 0, size), recording.episodes[0].steps
    shown, area = board.columns[0][:2]

    def place(step, state):
        return shown.scene.place([step], [state])[0] + area.topleft

    bare = picture(board, size, 6)
    assert {step.reused for step in steps[:5]} == {True, False}
    for at in range(5):
        colour = stage.REUSED if steps[at].reused else stage.REPLANNED
        assert holds(bare, (place(at, steps[at].state) + place(at + 1, steps[at + 1].state)) / 2, colour)
        assert holds(bare, (board.x_of(at + 0.5), board.timeline.bottom - 4 * board.unit), colour)
    assert holds(bare, place(6, steps[6].state), drawing.INK, 0)
    for overlay, point, colour in [
        ("plan", place(7, steps[6].path[0]), stage.PLAN),
        ("cloud", place(6, steps[5].predicted[0]), stage.CLOUD),
    ]:
        assert holds(picture(board, size, 6, [overlay]), point, colour) and not holds(bare, point, colour)
    assert np.array_equal((picture(board, size, 8), picture(board, size, 6))[1], bare)  # seeking back leaves no trace


def test_the_belief_is_drawn_beside_the_true_state(tmp_path):
    recording, size = record(tmp_path / "a.olta", "TrackContinuous", 3, "wasserstein", observation_noise=5), (900, 600)
    board, step = Board([recording], 0, size), recording.episodes[0].steps[0]
    shown, area = board.columns[0][:2]
    assert step.state == 25 and holds(
        picture(board, size, 0, ["belief"]),
        shown.scene.place(0, [step.belief.max(axis=0)])[0] + area.topleft,
        stage.BELIEF,
    )


def test_keys_and_clicks():
    recording = load_recording(SAMPLE)
    viewer = Viewer([recording, recording], 0, (1000, 700))
    replans = [at for at, step in enumerate(recording.episodes[0].steps) if not step.reused]
    replans.append(viewer.board.length)

    def press(key, **more):
        viewer.handle(pygame.event.Event(pygame.KEYDOWN, key=key, **more))
        viewer.paint(pygame.Surface((300, 200) if key == pygame.K_HOME else (1000, 700)))
        return viewer.now

    assert [press(key) for key in (pygame.K_RIGHT, pygame.K_RIGHT, pygame.K_LEFT, pygame.K_HOME, pygame.K_r)] == [
        1,
        2,
        1,
        0,
        replans[1],
    ]
    press(pygame.K_HOME), press(pygame.K_UP), press(pygame.K_SPACE)
    viewer.advance(0.5)
    assert viewer.now == 2 and viewer.playing
    viewer.handle(
        pygame.event.Event(pygame.MOUSEBUTTONDOWN, button=1, pos=(viewer.board.x_of(4), viewer.board.timeline.centery))
    )
    assert viewer.now == 4 and not viewer.playing
    press(pygame.K_c), press(pygame.K_n), press(pygame.K_SLASH, unicode="?")
    assert (viewer.episode, viewer.now, viewer.helping) == (1, 0, True) and "cloud" not in viewer.overlays
    press(pygame.K_q)
    assert not viewer.running


def test_exports(tmp_path):
    recording = load_recording(SAMPLE)
    for kind in ("gif", "png", "mp4"):
        recording.export(tmp_path / f"a.{kind}", recording)
    with Image.open(tmp_path / "a.gif") as gif:
        for stored, drawn in zip(ImageSequence.Iterator(gif), _Film([recording] * 2, 0, None).frames(), strict=True):
            assert abs(np.asarray(stored.convert("RGB"), int) - drawn).mean() < 0.5
    with Image.open(tmp_path / "a.png") as png:
        assert png.width == 1800 and b"ftyp" in (tmp_path / "a.mp4").read_bytes()[:16]


def test_another_env_is_recorded_as_frames(tmp_path):
    env = gym.make("FrozenLake-v1", render_mode="rgb_array", is_slippery=False)
    agent = OLTA(env, budget=20, seed=0)
    with Recorder(env, agent, tmp_path / "a.olta") as recorder:
        recorder.step(agent.act(recorder.reset(seed=0)[0]))
        frame = env.render()
    recording = load_recording(tmp_path / "a.olta")
    assert np.array_equal(recording.frame(0, 1), frame)
    board = Board([recording], 0, (900, 600))
    shown, area = board.columns[0][:2]
    assert holds(picture(board, (900, 600), 1), shown.film.move(area.topleft).center, frame[128, 128])


def rewritten(path, change):
    with zipfile.ZipFile(SAMPLE) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return path


def test_bad_files_get_one_clear_line(tmp_path, olta, monkeypatch):
    (tmp_path / "cut").write_bytes(SAMPLE.read_bytes()[:-30])
    rewritten(tmp_path / "newer", lambda name, data: data.replace(b'"version": 1', b'"version": 2'))
    rewritten(tmp_path / "foreign", lambda name, data: b"{}")
    rewritten(tmp_path / "bomb", lambda name, data: data + b" " * 2**20)
    monkeypatch.setattr("olta_gym.replay.recording.MAX_MEMBER_BYTES", 2**20)
    for file, message in [
        ("cut", "cut short"),
        ("newer", "version 2 is newer"),
        ("foreign", "not a recording"),
        ("bomb", "unpacks past"),
        ("none", "no such file"),
    ]:
        status, _, (line,) = olta("replay", tmp_path / file, "--export", tmp_path / "a.png")
        assert status == 2 and message in line and file in line


def test_with_no_display_replay_points_to_export(olta, monkeypatch):
    pygame.display.init()
    monkeypatch.delenv("SDL_VIDEODRIVER")  # the dummy driver is now SDL's own choice
    status, _, (line,) = olta("replay", SAMPLE)
    assert status == 2 and "no display" in line and "--export" in line


@given(st.data())
def test_a_damaged_recording_is_drawn_or_gets_a_clear_error(tmp_path_factory, data):
    victim = data.draw(st.sampled_from(["header.json", "0/episode.json"]))

    def damage(name, content):
        whole = part = json.loads(content)
        while name == victim:
            key = data.draw(st.sampled_from(sorted(part) if isinstance(part, dict) else range(len(part))))
            if not (part[key] and isinstance(part[key], list | dict) and data.draw(st.integers(0, 5))):
                part[key] = data.draw(
                    st.sampled_from([None, -1, 0, 1e300, 10**30, float("nan"), "\0x", [], [[1]], {}, True])
                )
                break
            part = part[key]
        return json.dumps(whole)

    path = rewritten(tmp_path_factory.getbasetemp() / "damaged.olta", damage)
    try:
        board = Board([load_recording(path)], 0, (900, 500))
    except ValueError as error:
        assert "damaged.olta" in str(error) and "\n" not in str(error)
    else:
        for now in range(board.length + 1):
            board.paint(pygame.Surface((900, 500)), now, set(stage.OVERLAYS))


def test_wrappers_that_reset_or_rename_actions(tmp_path):
    env = gym.wrappers.TransformAction(gym.wrappers.Autoreset(make("TrackDiscrete", misstep=0)), lambda a: 1 - a, None)
    agent = OLUCT(env, budget=40, seed=0)
    with Recorder(env, agent, tmp_path / "a.olta") as recorder:
        obs, _ = recorder.reset()
        for _ in range(8):
            agent.act(obs)
            obs = recorder.step(0)[0]
    episodes = load_recording(tmp_path / "a.olta").episodes
    assert [[(step.applied, step.misstepped) for step in one.steps] for one in episodes] == [[(1, False)] * 2] * 3


def test_the_close_up_puts_the_real_state_at_its_mahalanobis_distance():
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(40, 4)) @ rng.normal(size=(4, 4)) + [0.0, 1.0, -2.0, 0.5]
    mean = offsets.mean(axis=0)
    distance = np.sqrt(mean @ np.linalg.solve(np.cov(offsets.T, bias=True), mean))
    points = close_up.standardised(offsets)
    assert np.cov(points.T, bias=True) == pytest.approx(np.eye(2), abs=1e-9)
    weights = np.linalg.lstsq(np.column_stack([np.ones(40), offsets]), points, rcond=None)[0]
    assert weights[0] == pytest.approx([distance, 0], abs=1e-9)  # the image of the real state, whose offset is zero
    assert not close_up.standardised(np.ones((3, 4))).any()


def test_zooming_follows_the_vehicle_and_can_be_undone(tmp_path):
    env = make("PTSPContinuous")
    agent = OLTA(env, "sdsd", budget=30, seed=0)
    with Recorder(env, agent, tmp_path / "run.olta") as recorded:
        trace(recorded, agent, 12)
    viewer, surface = Viewer([load_recording(tmp_path / "run.olta")], 0, (1040, 760)), pygame.Surface((1040, 760))
    viewer.position = 9
    states = [step.state for step in load_recording(tmp_path / "run.olta").episodes[0].steps[8:10]]
    pictures, strides = [], []
    for letters in ("", "+++", "----"):
        for letter in letters:
            viewer.handle(pygame.event.Event(pygame.KEYDOWN, key=0, unicode=letter))
        viewer.paint(surface)
        stage, area = viewer.board.columns[0][:2]
        before, now = stage.scene.place(0, states)
        pictures.append(pygame.image.tobytes(surface, "RGB"))
        strides.append(np.linalg.norm(now - before))
        assert viewer.zoom == 1 or now == pytest.approx(np.divide(area.size, 2), abs=1.5)
    assert strides[1] == pytest.approx(8 * strides[0]) and pictures[0] == pictures[2] != pictures[1]
