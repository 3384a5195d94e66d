"""A recording as users get it: the file's contents, and the ways to show them."""

import base64
import io
import os
from pathlib import Path

from olta_gym.replay.recording import RecordingFile


def load_recording(path: str | os.PathLike[str]) -> "Recording":
    """Open a file that a `Recorder` or `olta run --record` wrote."""
    return Recording(Path(path))


class Recording(RecordingFile):
    """This holds the `episodes` of a recording, each with its `steps`. In a notebook it shows itself."""

    def export(self, path: str | os.PathLike[str], *beside: "Recording", episode: int = 0) -> None:
        """Write a .gif, an .mp4, or a .png of the whole episode, with other recordings beside this one."""
        from olta_gym.replay.export import export

        export([self, *beside], Path(path), episode)

    def _repr_html_(self) -> str:
        from olta_gym.replay.export import write_gif

        write_gif([self], stream := io.BytesIO(), 0, max_frames=150)
        return f'<img alt="a replay" src="data:image/gif;base64,{base64.b64encode(stream.getvalue()).decode()}">'
