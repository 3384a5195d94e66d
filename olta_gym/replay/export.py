"""Replays as files. Frames are written as they are drawn, so memory does not grow with their number."""

import contextlib
import math
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import GifImagePlugin, Image

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.messages import checks
from olta_gym.replay.board import Board
from olta_gym.replay.recording import RecordingFile
from olta_gym.replay.stage import OVERLAYS
from olta_gym.system import files

_CLEAR = 255  # the palette index of a pixel that stays as it was
_HOLD_MS = 2500


def export(recordings: Sequence[RecordingFile], path: Path, episode: int = 0, fps: float | None = None) -> None:
    kind = checks.choice("export format", path.suffix.lower(), [".gif", ".png", ".mp4"])
    fps = fps if fps is None else checks.number("fps", fps, 0.1, 50)
    with files.atomic(path, kind[1:]) as draft:
        if kind == ".png":
            tall = any(not recording.world or recording.world.map for recording in recordings)
            size = (
                (1200 if len(recordings) == 1 else 900 * len(recordings)),
                (1280 if len(recordings) == 1 else 1020) if tall else 800,
            )
            board, surface = Board(recordings, episode, size, still=True), pygame.Surface(size)
            board.paint(surface, board.length, set())
            Image.fromarray(draw.as_array(surface)).save(draft, "PNG", dpi=(300, 300))
        elif kind == ".gif":
            with draft.open("wb") as stream:
                write_gif(recordings, stream, episode, fps)
        else:
            _write_mp4(_Film(recordings, episode, fps), draft)


class _Film:
    def __init__(self, recordings: Sequence[RecordingFile], episode: int, fps: float | None) -> None:
        self.size = max(416 * len(recordings), 848), 720 if len(recordings) > 1 else 608
        self.board, self._surface = Board(recordings, episode, self.size), pygame.Surface(self.size)
        self.fps = fps or min(max(self.board.length / 8, 1.5), 20)

    def frames(self, stride: int = 1) -> Iterator[np.ndarray]:
        for now in [*range(0, self.board.length, stride), self.board.length]:
            self.board.paint(self._surface, now, set(OVERLAYS))
            yield draw.as_array(self._surface)


def write_gif(
    recordings: Sequence[RecordingFile],
    stream: BinaryIO,
    episode: int,
    fps: float | None = None,
    max_frames: float = math.inf,
) -> None:
    """Each frame holds only the pixels that changed. Pillow's own writer would keep every frame in memory."""
    film = _Film(recordings, episode, fps)
    palette = _palette(np.vstack(list(film.frames(film.board.length // 3 + 1))))
    stride, before = max(math.ceil(film.board.length / max_frames), 1), None
    last = math.ceil(film.board.length / stride)
    for number, frame in enumerate(film.frames(stride)):
        packed = _packed(frame)
        changed = packed != (-1 if before is None else before)
        _, firsts, which = np.unique(packed[changed], return_index=True, return_inverse=True)
        nearest = np.square(frame[changed][firsts, None] - palette).sum(axis=2).argmin(axis=1)
        indices = np.full(packed.shape, _CLEAR, np.uint8)
        indices[changed] = nearest[which]
        image = Image.fromarray(indices)
        if before is None:
            image.putpalette([*palette.ravel().tolist(), *[0] * 768][:768])
            stream.writelines(GifImagePlugin.getheader(image, info={"loop": 0})[0])
        duration = _HOLD_MS if number == last else 10 * round(100 / film.fps)  # GIF counts in hundredths
        stream.writelines(pieces := GifImagePlugin.getdata(image, duration=duration, transparency=_CLEAR, disposal=1))
        pieces.clear()  # Pillow keeps the list until the next garbage collection
        before = packed
    stream.write(b";")


def _packed(pixels: np.ndarray) -> np.ndarray:
    return pixels[..., 0].astype(np.int32) << 16 | pixels[..., 1].astype(np.int32) << 8 | pixels[..., 2]


def _palette(samples: np.ndarray) -> np.ndarray:
    """The commonest colours exactly, and others spread over the rest."""
    _, firsts, counts = np.unique(_packed(samples), return_index=True, return_counts=True)
    common = samples.reshape(-1, 3)[firsts[np.argsort(-counts)[:64]]]
    spread = Image.fromarray(samples).quantize(_CLEAR - 64, Image.Quantize.MAXCOVERAGE).getpalette() or []
    return np.vstack([common, np.reshape(spread, (-1, 3))])[:_CLEAR].astype(np.int32)


def _write_mp4(film: _Film, path: Path) -> None:
    try:
        import imageio_ffmpeg
    except ImportError:
        raise ValueError(
            "MP4 needs imageio-ffmpeg; install olta-gym with its extra [video], or export a .gif"
        ) from None
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", "{}x{}".format(*film.size), "-r", f"{film.fps:g}", "-i", "-"]
    target = ["-vcodec", "libx264", "-pix_fmt", "yuv420p", "-crf", "15", "-y", f"file:{path}"]
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-loglevel", "error", *source, *target]
    # imageio-ffmpeg's own writer ignores the exit status, and some versions of ffmpeg report a full disk only in words.
    with tempfile.TemporaryFile() as log:
        ffmpeg = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log)
        with contextlib.suppress(BrokenPipeError), ffmpeg:
            assert ffmpeg.stdin
            for frame in film.frames():
                ffmpeg.stdin.write(frame.tobytes())
        log.seek(0)
        complaints = log.read().decode(errors="replace").strip().splitlines()
    if ffmpeg.returncode or complaints:
        cause = complaints[-1] if complaints else f"ffmpeg ended with status {ffmpeg.returncode}"
        raise OSError(f"the video could not be written whole, perhaps as the disk is full: {cause}")
