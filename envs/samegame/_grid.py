"""A board as a file spells it, and the checks that make it a SameGame position."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int8

from .limits import MAX_COLORS, MAX_SIDE, floating_blocks, open_columns

EMPTY = -1
BOARD_KEYS = ("board", "boards", "grid", "testIn")

# A colour's code is its number, or follows all numbers if it is a letter: codes sort as symbols do.
_CODE_OF_A = 100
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


def to_board(grid: Grid, zero_is_empty: bool) -> Int8[np.ndarray, "height width"]:
    """The position that a grid shows, trimmed and with its colours numbered from 0."""
    width = usual_width(grid)
    check_size(grid[0].place, width, len(grid))
    codes = np.array([_row_codes(row, width) for row in grid], np.int8)
    if zero_is_empty:
        codes[codes == 0] = EMPTY
    filled = codes != EMPTY
    _check_settled(grid, filled)
    colors = np.unique(codes[filled])
    _check_colors(grid, codes, colors)
    board = np.where(filled, np.searchsorted(colors, codes), EMPTY).astype(np.int8)
    return board[np.ix_(filled.any(axis=1), filled.any(axis=0))]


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
