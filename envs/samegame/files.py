"""Reads SameGame boards from text, JSON, NumPy files and source code."""

import io
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from jaxtyping import Int8

from ._arrays import array_grids, has_arrays
from ._grid import (
    BOARD_KEYS,
    BoardFileError,
    Grid,
    Row,
    check_size,
    quoted,
    read_line,
    refusal,
    to_board,
    to_grid,
)
from ._text import text_grids

__all__ = ["BoardFileError", "parse_boards", "read_boards"]

_MAX_MEBIBYTES = 2
_MAX_BYTES = _MAX_MEBIBYTES << 20
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_JSON_START = re.compile(r'\s*(\{|\[\s*[-\[\]{"0-9])')  # but not a title such as [Board 1]
_COMMENT_OR_FENCE = re.compile(r"^[ \t]*(#|//|```)[^\r\n]*", re.MULTILINE)


def read_boards(
    path: str | Path, *, zero_is_empty: bool | None = None
) -> list[Int8[np.ndarray, "_height _width"]]:
    """Reads the SameGame boards in a file, in any of the forms that `parse_boards` knows.

    Args:
        path: the file, or "-" for standard input.
        zero_is_empty: whether 0 marks an empty cell. By default it is a colour, but a board whose
            zeros lie just as empty cells would is refused.

    Returns:
        A grid [height width] for each board, as `parse_boards` gives them.

    Raises:
        BoardFileError: if the file cannot be read or understood.
    """
    name = "<stdin>" if str(path) == "-" else str(path)
    try:
        # One byte past the limit shows that a file is too large, without reading the rest.
        if str(path) == "-":
            data = sys.stdin.buffer.read(_MAX_BYTES + 1)
        else:
            with Path(path).open("rb") as file:
                data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise refusal(name, f"cannot read the file: {error.strerror or error}") from error
    return parse_boards(data, name, zero_is_empty=zero_is_empty)


def parse_boards(
    data: bytes | str, name: str = "<text>", *, zero_is_empty: bool | None = None
) -> list[Int8[np.ndarray, "_height _width"]]:
    """Reads SameGame boards from text, JSON, a `.npy` file's bytes, or a program's arrays.

    Args:
        data: the contents of a file.
        name: what errors call it.
        zero_is_empty: whether 0 marks an empty cell. By default it is a colour, but a board whose
            zeros lie just as empty cells would is refused.

    Returns:
        A grid [height width] for each board: at least one, and not always of one size. Each has its
        top row first, −1 for an empty cell, and its colours numbered from 0 in the order of their
        symbols. Empty rows at the top and empty columns on the right are trimmed.

    Raises:
        BoardFileError: if the contents are malformed, ambiguous, over a limit, or no position that
            a game could reach. The message starts with `name`.
    """
    if len(data) > _MAX_BYTES:
        raise refusal(name, f"the file is larger than the limit of {_MAX_MEBIBYTES} MiB")
    return [to_board(grid, zero_is_empty) for grid in _grids(data, name)]


def _grids(data: bytes | str, name: str) -> list[Grid]:
    if isinstance(data, bytes) and data.startswith(np.lib.format.MAGIC_PREFIX):
        return list(_npy_grids(data, name))
    text = (data if isinstance(data, str) else decode_text(data)).lstrip("\ufeff")
    if control := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise refusal(f"{name}, line {line}", "this is binary data: save it as text, JSON or .npy")
    uncommented = _COMMENT_OR_FENCE.sub("", text)
    is_json = _JSON_START.match(uncommented)
    try:
        return list(_json_file_grids(uncommented, name)) if is_json else text_grids(text, name)
    except BoardFileError:
        if not has_arrays(uncommented) or (is_json and _can_only_be_json(uncommented)):
            raise
    return array_grids(text, name)


def _can_only_be_json(text: str) -> bool:
    """Whether it has JSON's objects, or is one valid value or the start of one."""
    try:
        json.loads(text)
    except json.JSONDecodeError as error:
        return error.pos >= len(text.rstrip()) or bool(re.search(r'\{\s*"[^"]*"\s*:', text))
    except (ValueError, RecursionError):
        pass
    return True


def decode_text(data: bytes) -> str:
    """Cells are ASCII, so the bytes of an old code page can only be a title, or a hard space."""
    return data.decode(json.detect_encoding(data), "backslashreplace").replace("\\xa0", " ")


def _json_file_grids(text: str, name: str) -> Iterator[Grid]:
    """The boards of one JSON value, or of several in a row as in JSON Lines."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        keys = [key for key, _ in pairs if key in BOARD_KEYS]
        if len(keys) > 1:
            raise refusal(name, f"an object with both {keys[0]!r} and {keys[1]!r} is ambiguous")
        return dict(pairs)

    # Numbers stay as they are spelled, so that the same rules judge a cell in every format.
    decoder = json.JSONDecoder(
        object_pairs_hook=without_repeats, parse_int=_Number, parse_float=_Number
    )
    text, end, line = text.rstrip().rstrip("\x1a"), 0, 1
    while end < len(text):
        start = end
        if text[start].isspace():
            line, end = line + (text[start] == "\n"), start + 1
            continue
        try:
            value, end = decoder.raw_decode(text, start)
            yield from _json_grids(value, f"{name}, line {line}", "$")
        except json.JSONDecodeError as error:
            raise refusal(f"{name}, line {error.lineno}", f"invalid JSON: {error.msg}") from error
        except RecursionError as error:
            raise refusal(f"{name}, line {line}", "the JSON is nested too deeply") from error
        line += text.count("\n", start, end)


class _Number(str):
    """A JSON number, as the file spells it."""


def _json_grids(value: Any, start: str, path: str) -> Iterator[Grid]:
    """The boards in `value`, which stands at `path` in the JSON that begins at `start`."""
    place = f"{start}, {path}"
    if _is_string(value):
        yield from text_grids(value, place)
    elif isinstance(value, dict):
        key = next((key for key in BOARD_KEYS if key in value), None)
        if key is None:
            raise refusal(place, f"the object has none of the keys {', '.join(BOARD_KEYS)}")
        yield from _json_grids(value[key], start, f"{path}.{key}")
    elif not isinstance(value, list) or not value:
        raise refusal(place, "expected a board: a list of rows, top row first")
    elif all(_is_string(item) and not re.search("[\n\r:]", item) for item in value):
        yield to_grid([read_line(row, f"{place}[{y}]") for y, row in enumerate(value)])
    elif all(isinstance(item, list) for item in value) and _holds_cells(value, place):
        yield [Row(f"{place}[{y}]", list(map(_json_cell, row))) for y, row in enumerate(value)]
    else:
        for index, item in enumerate(value):
            yield from _json_grids(item, start, f"{path}[{index}]")


def _is_string(value: Any) -> bool:
    return type(value) is str


def _holds_cells(lists: list[list[Any]], place: str) -> bool:
    """Whether these are the rows of one board, and not several boards."""
    items = [item for inner in lists for item in inner]
    if items and all(_is_string(item) and re.fullmatch("[0-9]{2}", item) for item in items):
        raise refusal(
            place, f"{quoted(items[0])} is ambiguous: one cell or two; write cells as numbers"
        )
    return any(
        len(item) <= 1 if _is_string(item) else not isinstance(item, list | dict) for item in items
    )


def _json_cell(value: Any) -> str:
    if value is None:
        return "."
    return value.strip() if isinstance(value, str) else json.dumps(value)


def _npy_grids(data: bytes, name: str) -> Iterator[Grid]:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, TypeError, SyntaxError, TokenError, MemoryError, OverflowError) as error:
        raise refusal(name, f"the .npy file is damaged, or holds no numbers: {error}") from error
    if array.dtype.kind not in "iuf":
        raise refusal(name, f"the array must hold numbers, not {array.dtype}")
    if array.ndim not in (2, 3) or not len(array):
        raise refusal(name, f"the shape {array.shape} is not ([boards,] height, width)")
    check_size(name, width=array.shape[-1], height=array.shape[-2])
    for number, board in enumerate(array.reshape(-1, *array.shape[-2:]), 1):
        yield [
            Row(f"{name}, board {number}, row {y}", list(map(str, row)))
            for y, row in enumerate(board.tolist(), 1)
        ]
