"""Finds boards in arrays as programs print them, and as their source code spells them.

Languages differ in the words around their brackets, and hardly in the brackets. So declarations,
constructors and keyword arguments are blanked out, and what is left must be rows and boards.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ._grid import BOARD_KEYS, Grid, Kind, Row, cell_code, quoted, read_line, refusal, to_grid

_CLOSING = {"[": "]", "(": ")", "{": "}"}
_MAX_DEPTH = 12
_FLAT = "expected a board, not a flat list: give a list for each row, top row first"
_NO_BLOCK = ("None", "null", "nil", "NULL", "nothing")
_STRING = r"""(?:"[^"\n]*"|'[^'\n]*')"""
_START = re.compile(
    r"""[\[({]\s*(?:[-+]?[0-9]+[\w.+-]{0,24}(?:\s*[,;]\s*|\s+)[-+0-9N]|["']|[A-Za-z][\s,]+[A-Za-z]\b[\s,])"""
    r"|[\[({]\s*[\[({]\s*[-+0-9a-zA-Z]|^[ \t]*\[1,\]",
    re.MULTILINE,
)
_COMMENT = re.compile(r"/\*.*?(?:\*/|\Z)|(?:#(?![(\[])|//|%|```)[^\n]*", re.DOTALL)
_NOISE = re.compile(
    "|".join(
        [
            r"^(?:>>>|julia>|In \[[0-9]+\]:)[^\n\[({]*(?:\([\w.]*\))?$",  # a prompt
            r"^Out ?\[[0-9]+\][:=]",
            r"\b(?:shape|size)=\([0-9, ]*\)",
            r"\b(?:dtype|device|weak_type|type|requires_grad)\s*=\s*[\w.'\":<|]+",
            r"^[ \t]*[A-Za-z_$][^=\n(]*?(?:=|<-)",  # int board[4][6] =
            r"\bnew\s+\w+(?:\s*\[[0-9, ]*\])+",  # Java and C#
            r"(?:\[[0-9.]*\]){1,3}[A-Za-z]\w*(?=\s*\{)",  # Go
            rf"""["']?\b(?:{"|".join(BOARD_KEYS)})["']?\s*:(?=\s*[\[(])""",
        ]
    ),
    re.MULTILINE,
)
_SCALAR = re.compile(r"\b(?:np|numpy)\.[a-z]+[0-9_]*\(([-0-9.]+|'.')\)")  # np.int8(1)
_TOKEN = re.compile(rf"{_STRING}|[\[\](){{}};\n]|[^\s\[\](){{}},;]+[\[({{]?")
_SUFFIX = re.compile(r"(?<=[0-9.])_?(?:[iuf](?:8|16|32|64|size)|[LUFluf]{1,2})$")  # 1u8, 1L
_REARRANGING = re.compile(r"[\])]\.T\b|\]'|\b(?:transpose|flip\w*|reversed?|rot90|cbind|zip|t)\(")
_R_COLUMNS = re.compile(r"^[ \t]*(?:\[,[0-9]+\][ \t]*)+$", re.MULTILINE)
_R_ROW = re.compile(r"^[ \t]*\[[0-9]+,\]([^\n]*)", re.MULTILINE)


class _Token(NamedTuple):
    place: str
    text: str


class _Brackets(NamedTuple):
    place: str
    items: list["_Token | _Brackets"]


def has_arrays(text: str) -> bool:
    return _START.search(text) is not None


def array_grids(text: str, name: str) -> list[Grid]:
    text = re.sub(r"\r\n?", "\n", text)
    if "[,1]" in text and len(_R_COLUMNS.findall(text)) > text.count("[,1]"):
        raise refusal(name, "R has wrapped this matrix: print it wider, or use write.table")
    text = _R_ROW.sub(r"[\1]", _R_COLUMNS.sub("", text))
    text = _SCALAR.sub(r"\1", _blank(_NOISE, _blank(_COMMENT, text)))
    if change := _REARRANGING.search(text):
        line = text.count("\n", 0, change.start()) + 1
        raise refusal(f"{name}, line {line}", "this code changes the array: paste what it prints")
    grids = list(_top_level_grids(_parse(text, name)))
    if not grids:
        raise refusal(f"{name}, line 1", "the file holds no board")
    return grids


def _blank(pattern: re.Pattern[str], text: str) -> str:
    return pattern.sub(lambda found: " " + "\n" * found[0].count("\n"), text)


def _parse(text: str, name: str) -> list[_Token | _Brackets]:
    """A word that touches an opening bracket is a constructor, such as `array(` or `vec![`."""
    stack, closing, line = [_Brackets(name, [])], list[str](), 1
    for token in _TOKEN.findall(text):
        place = f"{name}, line {line}"
        if token[-1] in _CLOSING and not re.fullmatch(_STRING, token):
            if len(closing) == _MAX_DEPTH:
                raise refusal(place, "the brackets are nested too deeply")
            if token[:-1].lstrip("+-")[:1].isdigit():
                stack[-1].items.append(_Token(place, token[:-1]))
            stack.append(_Brackets(place, []))
            closing.append(_CLOSING[token[-1]])
        elif token in _CLOSING.values():
            if not closing or closing.pop() != token:
                raise refusal(place, f"this {token} matches no opening bracket")
            closed = stack.pop()
            stack[-1].items.append(closed)
        elif token in ("...", "…", "⋮"):
            raise refusal(
                place, f"the array was printed with {token} for some cells: print it whole"
            )
        else:
            stack[-1].items.append(_Token(place, token))
        line += token == "\n"
    if closing:
        raise refusal(stack[-1].place, f"a bracket here is never closed by {closing[-1]}")
    return stack[0].items


def _top_level_grids(items: list[_Token | _Brackets]) -> Iterator[Grid]:
    """Rows that stand alone, one a line, make a board up to the next blank line or title."""
    rows: Grid = []
    for line in _split(items, "\n"):
        arrays = [item for item in line if isinstance(item, _Brackets)]
        words = [item for item in line if isinstance(item, _Token) and item.text != ";"]
        if len(cells := [x for x in words if cell_code(x.text) is not None]) > 1 or any(
            len(x.text) > 2 and x.text.isdigit() and len(words) == 1 for x in words
        ):
            place = (cells or words)[0].place
            raise refusal(place, "these cells are outside the brackets that the others are in")
        if arrays and all(map(_is_row, arrays)):
            rows += map(_row, arrays)
            continue
        yield from _loose_rows(rows)
        rows = []
        for array in arrays:
            yield from _grids(array)
    yield from _loose_rows(rows)


def _loose_rows(rows: Grid) -> Iterator[Grid]:
    if len(rows) == 1:
        raise refusal(rows[0].place, _FLAT)
    if rows:
        yield rows


def _grids(array: _Brackets) -> Iterator[Grid]:
    inner = [item for item in array.items if isinstance(item, _Brackets)]
    tokens = _tokens(array)
    if inner and tokens:
        raise refusal(tokens[0].place, f"{quoted(tokens[0].text)} stands between rows, not in one")
    if inner and all(_is_row(x, may_wrap=True) for x in inner) and not _is_wrapper(inner):
        yield [_row(row) for row in inner]
    elif inner:
        for each in inner:
            yield from _grids(each)
    elif tokens and all(map(_is_packed_row, tokens)):
        yield to_grid([read_line(token.text[1:-1], token.place) for token in tokens])
    elif len(rows := [row for row in _split(array.items, ";", "\n") if row]) > 1:  # MATLAB, Julia
        yield [_row(_Brackets(row[0].place, row)) for row in rows]
    else:
        raise refusal(array.place, _FLAT)


def _is_wrapper(inner: list[_Brackets]) -> bool:
    """Whether the brackets around `inner` are only a call's, as in array([1 2; 3 4])."""
    return len(inner) == 1 and not _is_row(inner[0])


def _is_row(array: _Brackets, may_wrap: bool = False) -> bool:
    """Inside a board, a long row may go on in the next line."""
    tokens = _tokens(array)
    if not tokens or any(isinstance(x, _Brackets) or x.text == ";" for x in array.items):
        return False
    is_one_line = tokens[0].place == tokens[-1].place
    return (may_wrap or is_one_line) and not all(map(_is_packed_row, tokens))


def _is_packed_row(token: _Token) -> bool:
    is_string = re.fullmatch(_STRING, token.text) is not None
    inner = token.text[1:-1]
    return is_string and cell_code(inner.strip()) is None and read_line(inner, "").kind is Kind.ROW


def _tokens(array: _Brackets) -> list[_Token]:
    return [x for x in array.items if isinstance(x, _Token) and x.text not in (";", "\n")]


def _row(array: _Brackets) -> Row:
    cells = (_SUFFIX.sub("", token.text).strip("\"' ") for token in _tokens(array))
    return Row(array.place, ["." if cell in _NO_BLOCK else cell for cell in cells])


def _split(items: list[_Token | _Brackets], *marks: str) -> list[list[_Token | _Brackets]]:
    parts: list[list[_Token | _Brackets]] = [[]]
    for item in items:
        if isinstance(item, _Token) and item.text in marks:
            parts.append([])
        else:
            parts[-1].append(item)
    return parts
