"""A board as a file spells it: its lines, its cells, and the checks that make it a position."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int8

from .limits import MAX_COLORS, MAX_SIDE, floating_blocks, open_columns

EMPTY = -1
BOARD_KEYS = ("board", "boards", "grid", "testIn")

# A colour's code is its number, or follows all numbers if it is a letter: codes sort as symbols do.
_CODE_OF_A = 100
_LEAST_CHANCE = 1e-4  # so fewer than this share of random boards are refused for their zeros
_EMPTY_MARKS = ("", ".", "-", "_")
# Spreadsheets and `numpy.savetxt` write whole numbers as 1.0 or 1.000e+00.
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]*)?(e[-+]?[0-9]+)?", re.IGNORECASE)


class BoardFileError(ValueError):
    """A board file cannot be read. The message is one line: the file, the place and the cause."""


class Row(NamedTuple):
    place: str  # where an error points, such as "boards.txt, line 3"
    cells: Sequence[str]


Grid = list[Row]  # top row first


def refusal(place: str, cause: str) -> BoardFileError:
    return BoardFileError(" ".join(f"{place}: {cause}".splitlines()))


def quoted(text: str) -> str:
    """Enough of a file's text to recognise it in a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


@lru_cache(maxsize=256)
def cell_code(cell: str) -> int | None:
    """A colour's code, EMPTY, or None for what is not a cell."""
    if cell in _EMPTY_MARKS:
        return EMPTY
    if len(cell) == 1 and cell.isascii() and cell.isalpha():
        return _CODE_OF_A + ord(cell.upper()) - ord("A")
    if is_number(cell) and float(cell).is_integer() and EMPTY <= float(cell) < _CODE_OF_A:
        return int(float(cell))
    return None


def usual_width(grid: Grid) -> int:
    """The width of most rows, so that an error blames the odd one out."""
    return Counter(len(row.cells) for row in reversed(grid)).most_common(1)[0][0]


def check_size(place: str, width: int, height: int) -> None:
    if not (1 <= width <= MAX_SIDE and 1 <= height <= MAX_SIDE):
        raise refusal(
            place, f"the board is {width} wide and {height} high; each must be 1 to {MAX_SIDE}"
        )


def to_board(grid: Grid, zero_is_empty: bool | None) -> Int8[np.ndarray, "height width"]:
    """The position that a grid shows, trimmed and with its colours numbered from 0."""
    width = usual_width(grid)
    check_size(grid[0].place, width, len(grid))
    codes = np.array([_row_codes(row, width) for row in grid], np.int8)
    if zero_is_empty is None and _zeros_seem_empty(codes):
        raise refusal(
            grid[0].place,
            "the zeros are ambiguous, since they lie just as empty cells would. Give "
            "--zero-is-empty or --no-zero-is-empty, or `zero_is_empty` in Python",
        )
    if zero_is_empty:
        codes[codes == 0] = EMPTY
    filled = codes != EMPTY
    _check_settled(grid, filled)
    colors = np.unique(codes[filled])
    _check_colors(grid, codes, colors)
    board = np.where(filled, np.searchsorted(colors, codes), EMPTY).astype(np.int8)
    return board[np.ix_(filled.any(axis=1), filled.any(axis=0))]


def _zeros_seem_empty(codes: Int8[np.ndarray, "height width"]) -> bool:
    """Whether they all lie above the other blocks, which so many would hardly do by chance."""
    others, (height, width) = codes != 0, codes.shape
    if (codes == EMPTY).any() or floating_blocks(others) or len(open_columns(others)):
        return False
    zeros = int((~others).sum())
    ways_on_top = np.polynomial.polynomial.polypow(np.ones(height + 1), width, MAX_SIDE)[zeros]
    return ways_on_top / math.comb(codes.size, zeros) < _LEAST_CHANCE


def _row_codes(row: Row, width: int) -> list[int | None]:
    codes = [cell_code(cell) for cell in row.cells]
    if None in codes:
        raise refusal(
            row.place,
            f"{quoted(row.cells[codes.index(None)])} is not a cell; "
            "use a letter, a whole number up to 99, or . or -1 for an empty cell",
        )
    if len(codes) != width:
        raise refusal(row.place, f"this row has {len(codes)} cells, but others have {width}")
    return codes


def _check_settled(grid: Grid, filled: np.ndarray) -> None:
    if not filled.any():
        raise refusal(grid[0].place, "the board has no blocks")
    holes = floating_blocks(filled)
    if len(holes):
        above, column = holes[0]
        raise refusal(
            grid[above + 1].place,
            f"column {column + 1} is empty here, so the block above is floating "
            "(the top row comes first)",
        )
    gaps = open_columns(filled)
    if len(gaps):
        raise refusal(grid[-1].place, f"column {gaps[0] + 1} is empty, but has blocks to its right")


def _check_colors(grid: Grid, codes: np.ndarray, colors: np.ndarray) -> None:
    if len(colors) > MAX_COLORS:
        raise refusal(
            grid[0].place, f"the board has {len(colors)} colours; the limit is {MAX_COLORS}"
        )
    letters = codes >= _CODE_OF_A
    numbers = (codes != EMPTY) & ~letters
    # Letters may carry on where digits run out. Any other mix is a heading, or an O typed for a 0.
    if letters.any() and numbers.any() and 9 not in colors:
        y, x = np.argwhere(min(letters, numbers, key=np.sum))[0]
        raise refusal(
            grid[y].place,
            f"{quoted(grid[y].cells[x])} mixes letters and numbers in one board; "
            "if this line is a title, start it with #",
        )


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
