"""What one line of a text file holds, before its neighbours are taken into account."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

from ._grid import Grid, Row, cell_code, check_size, is_number, refusal


class Kind(Enum):
    BLANK = auto()
    COMMENT = auto()
    LABEL = auto()  # "Board 2": certainly a title
    SIZE = auto()  # "6x4": certainly a header
    GAME_ID = auto()  # a whole board from Simon Tatham's Same Game
    ROW = auto()
    PROSE = auto()  # a title, or a row with a mistake in it


class Line(NamedTuple):
    place: str
    kind: Kind
    text: str
    fields: Sequence[str]  # the text between separators


# \r\r\n is a Windows line end that was converted twice.
_LINE_END = re.compile(r"\r\r\n|\r\n|[\n\r\v\f\x85\u2028\u2029]")
# A minus sign and dashes become hyphens; marks of no width and the DOS end-of-file mark go.
_PLAIN = str.maketrans("\u2212\u2013\u2014", "---", "\ufeff\u200b\u200e\u200f\u2060\x1a")
_QUOTES = "\"'\u201c\u201d\u2018\u2019"
# A spreadsheet's #N/A or #REF! is a broken cell: as a comment it would take its row with it.
_COMMENT = re.compile(r"(?:^|\s)(?:#(?!N/A|[A-Z/0]+[!?])|//)")
_RULE = re.compile(r"[-=~*+`|\s]*")
_LABEL = re.compile(
    r"(?:board|case|game|grid|instance|level|position|problem|puzzle|samegame|test)"
    r"[\s_#-]*[0-9]*[:.]?",
    re.IGNORECASE,
)
_SIZE = re.compile(r"([0-9]{1,3})[x×]([0-9]{1,3})", re.IGNORECASE)
_GAME_ID = re.compile(
    r"([0-9]{1,3})x([0-9]{1,3})(?:c[0-9]{1,2})?(?:s[12])?r?(?:: ?(?=[0-9]+(?:,|$))|(#)(?=[0-9]))"
)
_PACKED_ROW = re.compile(r"(?:-1|[0-9A-Za-z._])+")
_PACKED_CELL = re.compile(r"-1|.")


def read_lines(text: str, name: str) -> Iterator[Line]:
    previous = ""
    for number, line in enumerate(_LINE_END.split(text), 1):
        if line.strip() or previous.strip():  # many blank lines say no more than one
            yield read_line(line, f"{name}, line {number}")
        previous = line


def read_line(text: str, place: str) -> Line:
    text = unicodedata.normalize("NFKC", text).translate(_PLAIN)
    text, *comment = _COMMENT.split(text, maxsplit=1)
    if comment and not text.strip():
        is_label = _LABEL.fullmatch(comment[0].strip())
        return Line(place, Kind.LABEL if is_label else Kind.COMMENT, comment[0], [])
    fields = _split_fields(text)
    return Line(place, _kind(text, fields), text.strip(), fields)


def to_grid(lines: Sequence[Line]) -> Grid:
    """The cells of one board's rows. Without separators, each character is a cell."""
    rows = [line.fields for line in lines]
    if all(sum(map(bool, fields)) <= 1 for fields in rows) and _in_one_column(rows):
        return [Row(line.place, _PACKED_CELL.findall("".join(line.fields))) for line in lines]
    # Blank fields on either side of every row are a table's margins.
    used = [x for fields in rows for x, field in enumerate(fields) if field]
    return [Row(line.place, line.fields[min(used) : max(used) + 1]) for line in lines]


def declared_size(line: Line) -> tuple[int, int] | None:
    """The sides that this line gives, if it is a header: "6x4", "6 4", or "6 4 5" with colours."""
    fields = [field for field in line.fields if field]
    if size := _SIZE.fullmatch("".join(fields)):
        return int(size[1]), int(size[2])
    if len(fields) in (2, 3) and all(re.fullmatch("[1-9][0-9]?", field) for field in fields):
        return int(fields[0]), int(fields[1])
    return None


def game_id_grid(line: Line) -> Grid:
    """The board of an ID such as 2x2c3s2:1,0,1,2, in which 0 is an empty cell."""
    start = _GAME_ID.search(line.text)
    assert start is not None
    if start[3]:
        raise refusal(line.place, "this is a random seed; copy the game ID, which lists the cells")
    width, height = int(start[1]), int(start[2])
    check_size(line.place, width, height)
    cells = [cell.strip() for cell in line.text[start.end() :].strip(_QUOTES + ",").split(",")]
    if len(cells) != width * height:
        raise refusal(
            line.place, f"a {width}x{height} game ID needs {width * height} cells, not {len(cells)}"
        )
    cells = ["." if cell_code(cell) == 0 else cell for cell in cells]
    return [Row(line.place, cells[y * width : (y + 1) * width]) for y in range(height)]


def _split_fields(text: str) -> list[str]:
    inner = text.strip()
    separator = next((mark for mark in ";|," if mark in inner), None)
    # Between tabs alone a blank field is a cell. Mixed with spaces, tabs are only white space.
    if separator is None and "\t" in text and not re.search(r"\S +\S", inner):
        separator = "\t"
    return [field.strip().strip(_QUOTES).strip() for field in text.split(separator)]


def _kind(text: str, fields: Sequence[str]) -> Kind:
    filled = [field for field in fields if field]
    if not filled or (_RULE.fullmatch(text) and re.search(r"([-=~*`])\1\1", text)):
        return Kind.BLANK
    if _GAME_ID.search(text):
        return Kind.GAME_ID
    if _LABEL.fullmatch(" ".join(filled)) and len(filled[0]) > 1:
        return Kind.LABEL
    if _SIZE.fullmatch("".join(filled)):
        return Kind.SIZE
    if len(filled) == 1 and _PACKED_ROW.fullmatch(filled[0]):
        return Kind.ROW
    if all(cell_code(field) is not None or is_number(field) for field in filled):
        return Kind.ROW
    return Kind.PROSE


def _in_one_column(rows: Sequence[Sequence[str]]) -> bool:
    """Whether rows of one field each are packed cells, and not a sparse table."""
    fields = ["".join(row) for row in rows]
    columns = {row.index(field) for row, field in zip(rows, fields, strict=True) if field}
    return len(columns) <= 1 or min(map(len, fields)) > 2
