"""Reading text as people really save it, and writing files atomically."""

import codecs
import contextlib
import difflib
import os
import re
import tomllib
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from olta_gym.messages import checks

MAX_MAP_BYTES = 40 * 2**20  # the largest grid, in UTF-16
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BARE_NO_BREAK_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|\xa0""")  # from a web page; quoted ones stay


def read_text(path: Path, max_bytes: int) -> str:
    """A file's text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    try:
        if path.exists() and not path.is_file():
            raise ValueError(f"{path}: this is not a file")
        if path.stat().st_size > max_bytes:
            raise ValueError(f"{path}: the file is larger than the limit of {max_bytes // 2**20} MiB")
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path}: cannot read the file ({error.strerror})") from None
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    try:
        text = data.decode(encodings[0] if encodings else "utf-8")
    except UnicodeError:  # a legacy code page, which can matter only in comments and names
        text = "\0" if encodings else data.decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError(f"{path}: this is not a text file")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _without_title(text: str, keys: Sequence[str]) -> str:
    """A first line of plain words becomes a comment, unless it may be a key that lacks its `=`."""
    title = re.match(r"(\s*)(\w+)[^=\[\n]*\n", text)
    if not title or difflib.get_close_matches(title[2].lower()[:100], keys, cutoff=0.75):
        return text
    return f"{title[1]}# {text[len(title[1]) :]}"


def _about_quotes(text: str, error: Exception) -> str:
    number, lines = re.search(r"at line (\d+)", str(error)), text.split("\n")
    line = lines[int(number[1]) - 1] if number else text
    if curly := re.search("[“”„‘’«»]", line):
        return f'. The cause is the smart quote {curly[0]}; type plain quotes, as in "text"'
    return ""


class TomlFile:
    """A TOML file whose keys may be in any letter case, and whose errors can name a key's line."""

    def __init__(self, path: Path, text: str, newest_version: int, keys: Sequence[str]) -> None:
        self.path, self._text = path, (text := _without_title(text, [*keys, "version"]))
        try:
            self.table = self.lower_case(tomllib.loads(_BARE_NO_BREAK_SPACE.sub(lambda found: found[1] or " ", text)))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f"{path}: this is not valid TOML: {error}{_about_quotes(text, error)}") from None
        if isinstance(self.table.get("title"), str):
            del self.table["title"]
        with self.blame("version"):
            version = checks.whole("version", self.table.pop("version", 1), 1)
            if version > newest_version:
                raise ValueError(f"format version {version} is newer than this olta-gym reads; upgrade it")
        for key in self.table:
            with self.blame(key):
                checks.choice("key", key, keys)

    def lower_case(self, table: dict[str, Any]) -> dict[str, Any]:
        lowered: dict[str, Any] = {}
        for key, value in table.items():
            if key.lower() in lowered:
                raise ValueError(f"{self.where(key)}: the key {key.lower()!r} is given twice")
            lowered[key.lower()] = value
        return lowered

    def where(self, key: str) -> str:
        found = re.search(rf"""^[ \t\["']*{re.escape(key)}\b""", self._text, re.I | re.M)
        line = self._text.count("\n", 0, found.start()) + 1 if found else 0
        return f"{self.path}, line {line}" if line else str(self.path)

    @contextlib.contextmanager
    def blame(self, key: str) -> Iterator[None]:
        """Put the file and the key's line before any complaint."""
        try:
            yield
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self.where(key)}: {error}") from None


#: How a file of each kind that we write begins.
_BEGINNINGS = {
    "recording": rb"PK\x03\x04.{26}(0/|header\.json)",
    "gif": rb"GIF8[79]a",
    "png": rb"\x89PNG",
    "jpg": rb"\xff\xd8\xff",
    "mp4": rb".{4}ftyp",
    "policy": rb"PK\x03\x04.{26}policy\.json",
    "svg": rb".*<svg",
    "report": rb"<!doctype html>.*<title>olta-gym: ",
    "table of episodes": rb'(\xef\xbb\xbf)?"?env"?[,;\t]"?agent"?[,;\t]"?misstep',
}
_GRID_LINE = r"^[ \t]*(?:[@TEOW.GSC]+|#[#SC. ]*#)[ \t]*$"


def _is_of_kind(path: Path, kind: str) -> bool:
    if kind != "map":
        with path.open("rb") as stream:
            return bool(re.match(_BEGINNINGS[kind], stream.read(1024), re.S))
    try:
        text = read_text(path, MAX_MAP_BYTES)
    except ValueError:
        return False
    is_shapes = re.search(r"^\s*size\s*=\s*\[", text, re.I | re.M)
    rows = re.findall(_GRID_LINE, text, re.M)
    return bool(is_shapes or (rows and 2 * len(rows) >= len(text.strip().splitlines()) - 4))


def check_writable(path: Path, kind: str) -> None:
    """Fail now, and not after the work is done. Only an empty file, or one of the same kind, may be replaced."""
    if path.is_dir():
        cause = "it is a folder"
    elif not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        cause = f"{path.parent} is not a folder that you can write to"
    elif not path.exists():
        return
    elif not path.is_file():
        cause = "it is not a plain file"
    elif not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):  # root has access to every file
        cause = "it is read-only"
    elif path.stat().st_size and not _is_of_kind(path, kind):
        cause = f"it exists, and is no {kind}; remove it, or choose another name"
    else:
        return
    raise ValueError(f"cannot write {path}: {cause}")


@contextlib.contextmanager
def atomic(path: Path, kind: str) -> Iterator[Path]:
    """A path to write a file of this kind to, which replaces `path` once the block has ended well."""
    check_writable(path, kind)
    target = path.resolve()  # a link stays one
    draft = target.with_name(f".{uuid.uuid4().hex[:8]}.part{path.suffix}")
    try:
        yield draft
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str, kind: str) -> None:
    with atomic(path, kind) as draft:
        draft.write_text(text, encoding="utf-8")
