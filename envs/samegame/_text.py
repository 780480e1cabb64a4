"""Finds the boards in a text file, among its titles, headers and comments.

A line is skipped only where it cannot be a row. Where it could be either, the file is refused.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from ._grid import (
    Grid,
    Kind,
    Line,
    cell_code,
    declared_size,
    game_id_grid,
    quoted,
    read_lines,
    refusal,
    to_grid,
    usual_width,
)
from .limits import MAX_SIDE

_MAX_TITLE_LINES = 3  # more may well be a board in symbols that are not cells


@dataclass
class _Block:
    """Consecutive rows, and what stands above them."""

    titles: list[Line] = field(default_factory=list)
    header: Line | None = None
    rows: list[Line] = field(default_factory=list)

    @property
    def is_game_id(self) -> bool:
        return self.rows[0].kind is Kind.GAME_ID

    @property
    def has_size(self) -> bool:
        return self.header is not None or self.is_game_id


def text_grids(text: str, name: str) -> list[Grid]:
    *blocks, ending = _split_blocks(read_lines(text, name))
    if ending.header is not None:
        raise refusal(ending.header.place, "no board follows this size")
    if not blocks:
        if ending.titles:
            raise _not_a_row(ending.titles[0], "the file holds no board")
        raise refusal(f"{name}, line 1", "the file is empty: it holds no board")
    blocks = list(_take_headings(blocks))
    grids = [_block_grid(block) for block in blocks]
    for block, below, grid in zip(blocks, [*blocks[1:], ending], grids, strict=True):
        for title in block.titles + below.titles:
            _check_is_title(title, grid)
    _check_breaks(blocks, grids)
    return grids


def _split_blocks(lines: Iterable[Line]) -> Iterator[_Block]:
    """Every block of rows, and last a block without rows for whatever follows them."""
    block = _Block()
    comment = None  # the last comment since the last row
    prose_lines = 0
    for line in lines:
        prose_lines = prose_lines + 1 if line.kind is Kind.PROSE else 0
        if prose_lines > _MAX_TITLE_LINES:
            raise _not_a_row(block.titles[-_MAX_TITLE_LINES], "start each line of notes with #")
        if line.kind is Kind.COMMENT:
            comment = line
            continue
        if block.rows and (line.kind is not Kind.ROW or block.is_game_id):
            yield block
            block = _Block()
        if line.kind in (Kind.ROW, Kind.GAME_ID):
            if block.rows and comment is not None:
                raise refusal(
                    comment.place,
                    "a comment between rows is ambiguous; "
                    "remove it, or add a blank line if a new board starts here",
                )
            if len(block.rows) > MAX_SIDE:  # one line more may be a header
                raise refusal(
                    line.place,
                    f"the board is over {MAX_SIDE} rows high; put a blank line between boards",
                )
            block.rows.append(line)
            comment = None
        elif line.kind is Kind.SIZE:
            block.header = line
        elif line.kind is not Kind.BLANK:
            block.titles.append(line)
    if block.rows:
        yield block
        block = _Block()
    yield block


def _take_headings(blocks: Sequence[_Block]) -> Iterator[_Block]:
    """Moves out of the rows what only looks like one: a header "6 4", or a title "Easy"."""
    for block, below in zip(blocks, [*blocks[1:], None], strict=True):
        first, *rest = block.rows
        if block.has_size:
            yield block
        elif rest:
            if _is_header(first, rest):
                yield _Block(block.titles, first, rest)
            elif _is_word(first, rest):
                yield _Block([*block.titles, first._replace(kind=Kind.PROSE)], None, rest)
            else:
                yield block
        elif below is None or below.has_size:
            yield block
        elif declared_size(first):
            below.titles, below.header = block.titles + below.titles, first
        elif _is_word(first, below.rows):
            below.titles = [*block.titles, first._replace(kind=Kind.PROSE), *below.titles]
        else:
            yield block


def _is_header(first: Line, rest: Sequence[Line]) -> bool:
    size = declared_size(first)
    if size is None:
        return False
    grid = to_grid([first, *rest])
    if len(grid[0].cells) != usual_width(grid[1:]):
        # Too short for a row. If it gives no side of the board either, it is a row cut short.
        below = to_grid(rest)
        return usual_width(below) in size or len(below) in size
    if _has_sides(grid[1:], size):
        raise _ambiguous_top(grid, "the board's size", f"write it as {size[0]}x{size[1]}")
    return False


def _is_word(first: Line, rest: Sequence[Line]) -> bool:
    """Whether a line of packed letters has too many that the rows below do not use."""
    if sum(map(bool, first.fields)) > 1:
        return False
    letters = set(re.findall("[a-z]", first.text.lower()))
    letters_below = set(re.findall("[a-z]", "".join(line.text for line in rest).lower()))
    if len(letters - letters_below) < 3:
        return False
    grid = to_grid([first, *rest])
    if letters_below and len(grid[0].cells) == usual_width(grid[1:]):
        raise _ambiguous_top(grid, "a title", "start it with #")
    return True


def _block_grid(block: _Block) -> Grid:
    grid = game_id_grid(block.rows[0]) if block.is_game_id else to_grid(block.rows)
    if block.header is not None:
        size = declared_size(block.header)
        if size is not None and not _has_sides(grid, size):
            raise refusal(
                block.header.place,
                f"the header says {size[0]}x{size[1]}, but the board below is {_size_line(grid)}",
            )
    elif not block.is_game_id and len(block.rows[-1].fields) > 1:
        _check_not_numbered(grid)
    return grid


def _has_sides(grid: Grid, size: tuple[int, int]) -> bool:
    """Programs disagree on whether the width or the height comes first; the rows settle it."""
    return sorted(size) == sorted((usual_width(grid), len(grid)))


def _check_not_numbered(grid: Grid) -> None:
    """Tables often come with their columns or rows numbered, and the numbers pass for colours."""
    cells = [cell for row in grid for cell in row.cells]

    def counts_up(labels: Sequence[str]) -> bool:
        labels = [label for label in labels if label]
        in_order = any(labels == [str(n + start) for n in range(len(labels))] for start in (0, 1))
        return in_order and 4 <= len(labels) < len(cells) and cells.count(labels[-1]) <= 2

    if counts_up(grid[0].cells):
        raise _ambiguous_top(grid, "column numbers", "remove it")
    left = ["".join(row.cells[:1]) for row in grid]
    if counts_up(left) or counts_up(left[::-1]):
        raise refusal(
            grid[0].place,
            "the first column is ambiguous: if it numbers the rows, remove it; "
            f"if it holds blocks, put the line {_size_line(grid)} above the board",
        )


def _check_is_title(line: Line, neighbour: Grid) -> None:
    """Refuses a line that is more likely a mistyped row of the board beside it."""
    if line.kind is Kind.PROSE and _resembles_row(line, neighbour):
        raise _not_a_row(line, "if it is a title, start it with #")


def _resembles_row(line: Line, neighbour: Grid) -> bool:
    width = usual_width(neighbour)
    fields = [field for field in line.fields if field]
    cells = sum(cell_code(field) is not None for field in fields)
    if abs(len(fields) - width) <= 1 and 2 * cells > len(fields):
        return True
    symbols = {char for row in neighbour for char in "".join(row.cells).lower()}
    chars = re.sub(r"[\s,;|\"']", "", line.text.lower())
    matches = "".join("x" if char in symbols else " " for char in chars)
    holds_a_row = "x" * max(width - 1, 5) in matches
    return holds_a_row or 2 * matches.count("x") > len(chars) or not any(map(str.isalpha, chars))


def _check_breaks(blocks: Sequence[_Block], grids: Sequence[Grid]) -> None:
    """Refuses blank lines that more likely cut one board in two than stand between boards."""
    for (_, upper), (block, lower) in pairwise(zip(blocks, grids, strict=True)):
        width, height = usual_width(lower), len(upper) + len(lower)
        # Two boards twice as wide as they are high, such as 20x10, are common enough to pass.
        too_flat = height < width or (height == width and len(upper) != len(lower))
        if too_flat and usual_width(upper) == width and not (block.titles or block.has_size):
            raise refusal(
                lower[0].place,
                "the blank line above is ambiguous: remove it if the board goes on, "
                'or add a title such as "Board 2" if a new one starts',
            )
    for block, grid in zip(blocks, grids, strict=True):
        if len(grid) == 1 and len(grids) > 1 and not block.has_size:
            raise _ambiguous_top(grid, "a title", "start it with #")


def _size_line(grid: Grid) -> str:
    return f"{usual_width(grid)}x{len(grid)}"


def _ambiguous_top(grid: Grid, other_meaning: str, fix: str) -> ValueError:
    return refusal(
        grid[0].place,
        f"this line is ambiguous: if it is {other_meaning}, {fix}; "
        f"if it is a row, put the line {_size_line(grid)} above it",
    )


def _not_a_row(line: Line, advice: str) -> ValueError:
    return refusal(
        line.place, f"{quoted(line.text)} is not a row of letters, numbers and dots; {advice}"
    )
