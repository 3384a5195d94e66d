"""The command, the replay and the report on a user's own env."""

import contextlib
import json
import sqlite3
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA

from olta_gym import OLTA, Recorder, load_map, load_recording
from olta_gym.envs.drawing import paint
from olta_gym.envs.drawing.paint import pygame
from olta_gym.experiments import figures
from olta_gym.experiments.episodes import play
from olta_gym.experiments.store import Store
from olta_gym.experiments.study import read_study
from olta_gym.experiments.summary import summarise
from olta_gym.replay import stage
from olta_gym.replay.board import Board
from olta_gym.replay.viewer import Viewer

SOURCE = """import gymnasium as gym
class Shop(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}
    def step(self, action):
        return 0, float(action), False, False, {}
class Buggy(Shop):
    def step(self, action):
        return 1 / 0
class Brief(Shop):
    def step(self, action):
        return 0, 1.0, True, False, {}
gym.register("Shop-v0", entry_point="myshop:Shop", max_episode_steps=3)
gym.register("Buggy-v0", entry_point=Buggy, max_episode_steps=3)
gym.register("Brief-v0", entry_point=Brief)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "myshop.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    sys.modules.pop("myshop", None)
    for name in ("Shop", "Buggy", "Brief"):
        gym.registry.pop(f"{name}-v0", None)


@pytest.mark.slow
def test_a_sweep_beside_the_module_compares_with_the_same_planner(folder, olta):
    status, out, _ = olta("sweep", "myshop:Shop-v0", "--episodes", 2, "--baselines", "--jobs", 2, "--out", "s")
    assert status == 0 and "÷ GRAPH" in out and "free decisions" in out
    with Store(folder / "s") as store:
        (group,) = summarise(store)
    results = {result.agent: result for result in group.results}
    assert {"graph", "graph:20000", "olta", "olta-periodic:2 (planner=graph)"} < results.keys()
    assert results["olta"].free_rate == pytest.approx(2 / 3) and results["olta"].score_ratio.value == 1
    page = (folder / "s/report.html").read_text()
    assert "truncated" not in page and "<th>q" not in page


@pytest.mark.slow
def test_tune_and_baselines_take_a_box(olta, tmp_path):
    small = ["Pendulum-v1", "--episodes", 2, "-e", "max_episode_steps=3", "-a", "max_calls=300"]
    for criterion, planner in [("auto", "cem"), ("Periodic", "holop")]:
        assert (
            json.loads(olta("tune", *small, "--criterion", criterion, "--tolerance", 1, "--json")[1])["reference"]
            == planner
        )
    assert "cem:600" in olta("sweep", *small, "--agents", "OLTA", "--baselines", "--jobs", 1, "--out", tmp_path)[1]


def test_an_error_shows_its_place_and_a_sound_env_gets_no_warning(folder, olta):
    for command in (["run"], ["sweep", "--agents", "oluct", "--jobs", 1, "--out", "s"]):
        status, _, lines = olta(*command, "myshop:Buggy-v0", "--episodes", 1)
        assert status and "myshop.py, line 11: ZeroDivisionError" in lines[-1]
    (folder / "broken.py").write_text("\nif:\n")
    assert "broken.py, line 2: SyntaxError" in olta("run", "broken:Any-v0")[2][0]
    assert not olta("run", "myshop:Brief-v0", "--agent", "Random")[2]  # it ends its own episodes
    assert not olta("run", "myshop:Shop-v0", "--agent", "random")[2]


@pytest.mark.parametrize("agent", ["olta", "random"])
def test_an_env_that_cannot_draw_is_recorded_and_shown(agent, folder, olta):
    assert olta("run", "myshop:Shop-v0", "--agent", agent, "--episodes", 1, "--record", "a.olta")[::2] == (0, [])
    assert olta("replay", "a.olta", "--export", "a.png")[0] == 0
    assert "cannot draw itself" in olta("run", "myshop:Shop-v0", "--render")[2][0]


@pytest.mark.parametrize("event", [{"key": pygame.K_q}, {"key": pygame.K_ESCAPE}, {}])
@pytest.mark.parametrize("env", ["TrackContinuous", "CartPole-v1"])
def test_render_ends_when_it_is_told_to(env, event, olta, tmp_path, monkeypatch):
    events = iter([[], [], [pygame.event.Event(pygame.KEYDOWN if event else pygame.QUIT, **event)]])
    monkeypatch.setattr(pygame.event, "get", lambda: next(events))
    status, _, lines = olta("run", env, "--agent", "random", "--render", "--record", tmp_path / "a.olta")
    assert (status, lines) == (0, ["olta: stopped before an episode had ended"]) and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        "# my maze\ntype octile\nheight 3\n# three rows\nwidth 6\nmap\n@@@@@@\n@S..C@\n@@@@.@\n",
        "My first maze\n\ntype octile\nheight 3\nwidth 6\nmap\n@@@@@@\n@S..C@\n@@@@.@\n# the end\n",
        "######\n#S  C#\n#### #\n",
        "Level 1, the corridor\n  ######\n  #S  C#  \n# a comment, between rows\n  #### #",
    ],
)
def test_maps_as_people_type_them(text, tmp_path):
    (path := tmp_path / "a.map").write_text(text)
    assert str(load_map(path)).endswith("map\n@@@@@@\n@S..C@\n@@@@.@")
    assert load_map(path, waypoints=(4, 0)).waypoints == ((4, 0),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# a maze\n..x.\nS..C", "line 2: unknown character 'x'"),
        ("hieght 1\nmap\nS..C", "line 1: unknown header key 'hieght'"),
        ("#####\n# note\n#S C#\n####", "line 4: ragged"),
        ("S  C", "unknown character ' '"),
    ],
)
def test_a_slip_is_not_taken_for_a_title_or_for_floor(text, message, tmp_path):
    (path := tmp_path / "a.map").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_map(path)


def test_studies_as_people_type_them(tmp_path):
    (path := tmp_path / "a.toml").write_text('My study of tracks\n# notes\nenvs = ["TrackDiscrete"]\n')
    assert read_study(path)["envs"] == ["TrackDiscrete"]
    for text, message in [
        ("envs = [“TrackDiscrete”]", "smart quote “"),
        ('episodes 5\nenvs = ["a"]', "not valid TOML"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            read_study(path)


def test_a_pettingzoo_env_is_told_what_to_do():
    with pytest.raises(TypeError, match="one player. Put the opponent inside"):
        OLTA(type("AECEnv", (), {"__module__": "pettingzoo.utils.env"})(), seed=0)


@pytest.mark.filterwarnings("ignore:the replay will show no picture")
@pytest.mark.parametrize(
    ("env_id", "planner"), [("FrozenLake-v1", "graph"), ("CartPole-v1", "beam"), ("Pendulum-v1", "cem")]
)
def test_the_replay_shows_what_a_planner_thinks_and_cuts_no_text(env_id, planner, tmp_path, monkeypatch):
    env = gym.make(env_id, max_episode_steps=40)
    agent = OLTA(env, max_calls=3000, seed=0)
    with Recorder(env, agent, tmp_path / "a.olta") as recorder:
        recorded = play(recorder, agent, 0)
    assert recorded[:4] == play(env, OLTA(env, max_calls=3000, seed=0), 0)[:4]
    recording, size = load_recording(tmp_path / "a.olta"), (1040, 760)
    steps = recording.episodes[0].steps
    assert steps[0].sketch.title.startswith(planner) and len(steps[0].sketch.lines) > 5
    if planner != "graph":
        at = next(at for at in range(30) if not any(step.model_calls for step in steps[at + 1 : at + 3]))
        assert steps[at].forecast[2] == pytest.approx(steps[at + 3].state, abs=1e-3)

    board, surface = Board([recording], 0, size), pygame.Surface(size)
    board.paint(surface, 0, set())
    shown, area = board.columns[0][:2]
    curve, frame = shown.charts[-1]
    x, y = (frame.place(np.array([5]), curve.values[5:6])[0] + area.topleft).round().astype(int)
    around = paint.as_array(surface)[y - 3 : y + 4, x - 3 : x + 4].astype(int)
    assert curve.values[5] == steps[5].state[-1] and (abs(around - stage.CLOUD).max(axis=2) < 40).any()

    written, font = [], paint.font

    class Noting:
        def __init__(self, *kind):
            self.size, self._render = font(*kind).size, font(*kind).render
            self.get_linesize = font(*kind).get_linesize

        def render(self, words, *more, **named):
            written.append(words)
            return self._render(words, *more, **named)

    Noting.cache_clear = font.cache_clear
    monkeypatch.setattr(paint, "font", Noting)
    Viewer([recording], 0, size).paint(surface)
    assert {"free decisions", "return so far", "reward"} < set(written) and "…" not in "".join(written)
    assert steps[0].reason in " ".join(written)


def test_an_agent_has_one_colour_in_every_report(olta, tmp_path):
    colours = []
    for number, agents in enumerate(["olta-sdsd,olta", "olta-plain,random,olta,olta-sdsd:2"]):
        olta(
            "sweep", "TrackDiscrete", "--agents", agents, "--episodes", 2, "--jobs", 1, "--out", tmp_path / str(number)
        )
        with Store(tmp_path / str(number)) as store:
            colours.append({name: style["color"] for name, style in figures.agent_styles(summarise(store)).items()})
    assert (colours[0]["olta"], colours[0]["olta-sdsd"]) == (colours[1]["olta"], colours[1]["olta-sdsd:2"])
    assert len(set(colours[1].values())) == 4


@pytest.mark.parametrize("version", [1, 2])
def test_stored_results_report_unchanged_and_grow_whole(version, olta, tmp_path):
    def rows():
        with contextlib.closing(sqlite3.connect(tmp_path / "results.sqlite")) as db:
            return set(
                db.execute("SELECT cell, episode, steps, return, model_calls, replans, seconds, seed FROM episodes")
            )

    (tmp_path / "results.sqlite").write_bytes(stored := (DATA / f"results-v{version}.sqlite").read_bytes())
    before = rows()
    assert olta("report", tmp_path)[0] == 0 and (tmp_path / "results.sqlite").read_bytes() == stored
    assert ("free decisions" in (tmp_path / "report.html").read_text()) == (version == 2)
    assert olta("sweep", DATA / "study-v1.toml", "--episodes", 9, "--jobs", 1, "--out", tmp_path)[0] == 0
    assert before < rows()
