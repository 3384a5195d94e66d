"""Lines of a grid's file that could be either a row or text, and must not be misread in silence."""

import collections
import re
from pathlib import Path
from typing import TypeAlias

from olta_gym.messages.blame import warn

WALLS, FREE = "@TEOW#", ".GSC"
Line: TypeAlias = tuple[int, str]  # its number, and its text

_STRANGER = re.compile(rf"[^{WALLS}{FREE}\s]")
_WORD = re.compile(rf"(?i:[^\W\d])(?!(?-i:[{WALLS}{FREE}]))\w")
_CAPITALS = re.compile(r"\s*#*\s*[A-Z]{2,}( +[A-Z]+)*\.?\s*#*\s*")


def check_lines(rows: list[Line], prose: list[Line], path: Path) -> None:
    """What is surely misread is an error, and what may be gets a warning."""
    if not rows:
        return
    width = collections.Counter(len(row.rstrip()) for _, row in rows).most_common(1)[0][0]
    for number, line in prose:
        _check_prose(line.rstrip(), width, f"{path}, line {number}")
    for at in {0, len(rows) - 1} if len(rows) > 2 else ():
        number, line = rows[at][0], rows[at][1].rstrip()
        letters = set(line) & set(WALLS + "G") - {"#", "@"}
        if _CAPITALS.fullmatch(line) and len(set(line) - {"#", " "}) > 1 and _are_its_own(letters, rows, at):
            words = f"{path}, line {number}: {line.strip()[:40]!r} is made of a grid's letters"
            advice = "if it is a title, write it as a comment with a small letter in it, as in '# Title'"
            if len(line) != width:
                raise ValueError(f"{words}, but does not fit the other rows; {advice}")
            warn(f"{words}, and is read as a row; {advice}")


def _are_its_own(letters: set[str], rows: list[Line], at: int) -> bool:
    return any(all(letter not in row for _, row in rows[:at] + rows[at + 1 :]) for letter in letters)


def _check_prose(line: str, width: int, place: str) -> None:
    strangers, cells = list(_STRANGER.finditer(line)), line.split()
    if not strangers:
        return
    first, is_closed = strangers[0], line.endswith("#")
    has_a_word, has_cells = bool(_WORD.search(line)), len("".join(cells)) > len(strangers) + 1
    is_lower_case = not _STRANGER.search(line.upper())
    has_a_remark = (
        first.start() > width > 2 and line[width - 1] == "#" and line[width].isspace() and line.count("#") > 1
    )
    slip = f"{first[0]!r} in column {first.start() + 1} is no cell of a grid"
    if first[0].upper() in WALLS + FREE and is_lower_case:
        slip += ", whose letters are capitals"
    if has_a_remark and set(line[:width].strip()) != {"#"}:
        raise ValueError(f"{place}: this looks like a row with a remark after it; put the remark on a line of its own")
    if len(line) == width and has_cells and len(strangers) <= 2 and not has_a_word:
        raise ValueError(f"{place}: this looks like a row, but {slip}; mend it, or if it is a comment add a word")
    is_like_a_row = is_closed or is_lower_case or (has_cells and not has_a_word)
    if has_a_remark or (is_like_a_row and abs(len(line) - width) <= (2 if is_closed or not has_a_word else 0)):
        warn(f"{place}: this line is read as text and left out. If it is a row, mend it: {slip}")
