import contextlib
import re

import numpy as np
import pytest
from helpers import DATA, ROOT, make, trace
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from olta_gym import OLTA, GridMap, ShapeMap, generate_map, load_map

GRID = "type octile\nheight 3\nwidth 4\nmap\n.@.C\n.T..\nS...\n"
SHAPES = "size = [4, 3]\nstart = [1, 1]\nwaypoints = [[3, 2]]\nrectangles = [[2, 1, 0.2, 2]]\ncircles = [[3, 1, 0.3]]\n"
OTHERS = ROOT.parent / "shared" / "maps"


def load(folder, content, name="a.map", **settings):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_map(folder / name, **settings)


def test_cells_count_from_the_bottom_left(tmp_path):
    layout = load(tmp_path, GRID)
    assert (layout.start, layout.waypoints, np.argwhere(layout.walls).tolist()) == ((0, 0), ((3, 2),), [[1, 1], [1, 2]])
    assert layout == load(tmp_path, GRID.partition("map\n")[2])
    env = make("PTSPContinuous", map=tmp_path / "a.map", cell_size=0.5, start=(3, 0))
    assert env.reset()[0].tolist() == [1.75, 0.25, 0, 0.1, 0] and env.observation_space.high[:2].tolist() == [2, 1.5]


def test_the_stored_samples_of_format_1_open():
    assert load_map(DATA / "shapes-v1.toml") == ShapeMap(
        [4, 3], [1, 1], [[3, 2]], circles=[[3, 1, 0.3]], rectangles=[[2, 1, 0.2, 2]], heading=1.5, waypoint_radius=0.2
    )
    assert load_map(DATA / "grid-v1.map").text() == GRID.replace("T", "@")


@pytest.mark.parametrize(
    ("text", "name"), [(GRID, "plan d'été.MAP"), (SHAPES, "my map.toml"), (SHAPES, "saved.toml.txt")]
)
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", " \t\n"),
        lambda text: f"\n{text}\n \n",
        lambda text: text.rstrip(),
        lambda text: text.upper(),
    ],
)
def test_a_map_as_people_save_it(tmp_path, text, name, saved):
    assert load(tmp_path, saved(text), name) == load(tmp_path, text, "clean")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GRID.replace(".T..", ".T."), ", line 6: ragged rows"),
        (GRID.replace(".T..", ".x.."), ", line 6: unknown character 'x' in column 2"),
        (GRID.replace(".T..\n", ".T..\n\n"), ", line 7: ragged rows"),
        (GRID.replace("height 3", "height 4"), ", line 2: the header gives height 4, but the grid's is 3"),
        (GRID.replace("width 4", "width 5"), ", line 3: the header gives width 5"),
        (GRID.replace("width", "widht"), ", line 3: unknown header key 'widht'"),
        (GRID.replace("width 4", "width 99999999"), ", line 3: width must be from 1 to 4,096"),
        (GRID.replace("S", "."), ": the map has no start"),
        (GRID.replace("C", "."), ": the map has no waypoint"),
        (GRID.replace("S.", "SS"), ", line 7: several S"),
        (GRID.replace("S..", "S.@").replace(".T..", ".T.@"), r", line 5: the waypoint \(3, 2\) is sealed off"),
        ("S" + "C" * 101, ", line 1: a map has at most 100 waypoints"),
        ("." * 5000, ", line 1: the grid is larger than the limit"),
        ("", ": the file holds no grid"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", ": this is not a text file"),
        (SHAPES.replace("circles", "circels"), ", line 5: unknown key 'circels'"),
        (SHAPES.replace("[1, 1]", "[2, 1]"), r", line 2: the start \(2, 1\) is in a wall"),
        (SHAPES.replace("[3, 2]", "[9, 2]"), ", line 3: the waypoint .* is off the map"),
        (SHAPES.replace("0.2, 2]", "0.001, 9]"), ", line 3: the waypoint .* is sealed off"),
        (SHAPES.replace("0.3]", "-1]"), ", line 5: circles must be"),
        (SHAPES.replace("[4, 3]", "[4, 3"), ": this is not valid TOML.*line 2"),
        ("version = 2\n" + SHAPES, ", line 1: format version 2 is newer"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_name_the_file_the_line_and_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=re.escape(str(tmp_path / "a.map")) + message):
        load(tmp_path, text)


def test_a_legacy_code_page_and_no_break_spaces(tmp_path):
    assert load(tmp_path, f"# 迷路、\n{SHAPES}".encode("cp932")) == load(tmp_path, SHAPES.replace("= ", "=\xa0"))


def test_a_given_start_is_checked_too(tmp_path):
    with pytest.raises(ValueError, match=r"line 6: the start \(1, 1\) is in a wall"):
        load(tmp_path, GRID, start=(1, 1))


@given(
    st.sampled_from([GRID, SHAPES]),
    st.lists(
        st.tuples(st.integers(0, 110), st.integers(0, 4), st.text('\n []=,.-019eSC@"inf\0é', max_size=4)), max_size=4
    ),
)
def test_a_damaged_map_loads_or_gets_a_clear_error(tmp_path_factory, text, edits):
    for at, removed, added in edits:
        text = text[:at] + added + text[at + removed :]
    folder = tmp_path_factory.getbasetemp()
    try:
        layout = load(folder, text)
    except ValueError as error:
        assert "a.map" in str(error) and "\n" not in str(error)
    else:
        assert load(folder, layout.text()) == layout


@pytest.mark.parametrize("kind", ["grid", "maze", "shapes"])
def test_generated_maps_are_seeded_reachable_and_saved_whole(kind, tmp_path):
    layouts = [generate_map(kind, seed=seed) for seed in (0, 0, 1, 2)]
    assert layouts[0] == layouts[1] != layouts[2]
    for layout in layouts:
        layout.save(tmp_path / "saved")
        assert load_map(tmp_path / "saved") == layout
        if isinstance(layout, GridMap):
            regions = ndimage.label(~layout.walls)[0]
            assert {regions[cell] for cell in layout.waypoints} == {regions[layout.start]}


def test_the_largest_promised_map_runs():
    layout = generate_map("maze", size=2048, waypoints=64)
    for name in ("PTSPDiscrete", "PTSPContinuous"):
        env = make(name, map=layout)
        assert len(trace(env, OLTA(env, seed=0), 3)[-1][1]) == 68


@pytest.mark.parametrize("path", sorted(OTHERS.glob("*.map")), ids=lambda path: path.name)
@pytest.mark.parametrize("name", ["PTSPDiscrete", "PTSPContinuous"])
def test_other_peoples_maps_run(path, name):
    missing = {} if "ptsp" in path.name else {"start": (1, 1), "waypoints": [(30, 30)]}
    with contextlib.closing(make(name, map=path, **missing)) as env:
        assert len(trace(env, OLTA(env, seed=0), 3)[-1][1]) == 4 + (path.read_text().count("C") or 1)
