import contextlib
import io
import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcts_jax.envs.samegame.files import BoardFileError, parse_boards, read_boards

BOARDS = Path(__file__).parents[1] / "boards"
BOARD = [[1, 1, 0, 0, 1, 1], [1, 1, 2, 2, 1, 1], [1, 1, 3, 2, 0, 2], [3, 1, 1, 2, 0, 2]]
QUICK = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def written(board=BOARD, separator="", symbols="0123456789ABCDE."):
    return "".join(separator.join(symbols[cell] for cell in row) + "\n" for row in board)


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def parsed(data):
    return [board.tolist() for board in parse_boards(data)]


DIGITS, SPACED, CSV = written(), written(separator=" "), written(separator=",")
LETTERS = written(symbols="BGRY")


@pytest.mark.parametrize("path", sorted(BOARDS.glob("same-*")), ids=lambda path: path.name)
def test_every_saved_form_is_the_same_board(path):
    (board,) = read_boards(path)
    # That file calls colours 0 to 3 R, G, B and Y, which sort as B, G, R, Y.
    renumbered = np.array([2, 1, 0, 3] if "letters" in path.name else [0, 1, 2, 3], np.int8)
    np.testing.assert_array_equal(board, renumbered[BOARD], strict=True)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bad-empty.txt", "line 1: the file is empty"),
        ("bad-floating-block.txt", "line 3: column 1 is empty here, so the block above is float"),
        ("bad-short-row.txt", "line 3: this row has 5 cells, but others have 6"),
        ("missing.txt", "cannot read the file"),
    ],
)
def test_bad_files_are_named_with_the_line_and_the_cause(name, message):
    with pytest.raises(BoardFileError, match=f"{name}.*{message}"):
        read_boards(BOARDS / name)


@pytest.mark.parametrize(
    "data",
    [
        *(written(separator=mark) for mark in (";", "|", ", ", "\t", "   ", "\xa0", " \t")),
        *(DIGITS.replace("\n", end) for end in ("\r", "\r\r\n", " \n", "\t\n", ",\n", " # a\n")),
        *(SPACED.encode(name) for name in ("utf-16-le", "utf-16-be", "utf-32", "utf-32-be")),
        *(f"{title}\n{DIGITS}" for title in ("Easy", "Level1", "My board, 2nd try", "[Board 1]")),
        *(f"{header}\n{SPACED}" for header in ("6 4", "4 6", "6x4", "6 x 4", "6 4 4\n", "// a")),
        *(f"{title}\n{LETTERS}" for title in ("Puzzle", "Simple one", "Tricky1\n", "Title\n=====")),
        f"Größe\n{DIGITS}".encode("cp1252"),
        f"レベル\n{DIGITS}".encode("shift_jis"),
        ("6×4\n" + written(separator="\xa0")).encode("cp1252"),
        f"sep=,\n{CSV},,,,,\n",
        f"{DIGITS}Best score: 1104\n",
        "".join(f",{row},,\n" for row in CSV.split()),
        written(separator=",", symbols=['"0"', '"1"', '"2"', '"3"']),
        written(separator=" ", symbols=["2.0", "9", "1.000e+01", "11"]),
        written(symbols="０１２３"),
        LETTERS.lower(),
        LETTERS.replace("G", "g", 3),
        "https://example.org/samegame.html#" + (BOARDS / "same-tatham.txt").read_text(),
        json.dumps(DIGITS.split()),
        json.dumps({"board": [list(row) for row in LETTERS.split()]}, indent=2),
        f"```json\n// a comment\n{BOARD}\n```",
        json.dumps([[None] * 6, *BOARD]),
        npy(np.array(BOARD, ">i4")),
        npy(np.asfortranarray(BOARD, float)),
    ],
    ids=lambda data: ascii(data[:24]),
)
def test_other_spellings_are_the_same_board(data):
    assert parsed(data) == [BOARD]


@pytest.mark.parametrize(
    "data",
    [
        f"{DIGITS}\n{SPACED}",
        f"Board 1\n{DIGITS}Board 2\n{DIGITS}",
        f"# board 1\n{DIGITS}# board 2\n{DIGITS}",
        f"6 4\n{DIGITS}\n6 4\n{LETTERS}",
        f"{DIGITS}---\n{DIGITS}",
        f"{CSV},,,,,\n{CSV}",
        (BOARDS / "same-tatham.txt").read_text() * 2,
        json.dumps({"boards": [BOARD, DIGITS]}),
        json.dumps([DIGITS.split()] * 2),
        f"{BOARD}\n{BOARD}\n",
        npy([BOARD, BOARD]),
    ],
    ids=lambda data: ascii(data[:24]),
)
def test_a_file_holds_several_boards(data):
    assert parsed(data) == [BOARD, BOARD]


@pytest.mark.parametrize(
    ("data", "boards"),
    [
        (f"{DIGITS}\n57\n55", [BOARD, [[0, 1], [0, 0]]]),
        ("...\nz..\nza.", [[[1, -1], [1, 0]]]),
        ("\t7\t\n7\t7\t7", [[[-1, 0, -1], [0, 0, 0]]]),
        ("2x2c3s2:3,0,3,1", [[[1, -1], [1, 0]]]),
        ("AAAA\nBBBB", [[[0] * 4, [1] * 4]]),
        ("0011", [[[0, 0, 1, 1]]]),
        ("2x3\n2 2\n0 1\n1 0", [[[2, 2], [0, 1], [1, 0]]]),
    ],
)
def test_small_cases(data, boards):
    assert parsed(data) == boards


REFUSALS = [
    ("1.1\n1.1", "line 2: column 2 is empty, but has blocks to its right"),
    ("..\n..", "line 1: the board has no blocks"),
    ("1" * 33, "33 wide"),
    ("11\n" * 33, "33 high"),
    ("11\n" * 1000, "line 34: the board is over 32 rows high"),
    ("0123456789ABCDEF", "16 colours"),
    (b"1" * (2**21 + 1), "limit of 2 MiB"),
    (b"PK\x03\x04\x14\x00", "binary data"),
    (SPACED.encode("utf-16")[:-1], "is not a row"),
    (DIGITS.replace("0", "O", 1), "line 1: 'O' mixes letters and numbers"),
    (SPACED.replace("0", "?", 1), "line 1: .* is not a row"),
    (LETTERS.replace("B", " ", 1), "line 1: .* is not a row"),
    (f"The top row is 110011\n{DIGITS}", "line 1: .* is not a row"),
    (f"#DIV/0!{CSV[1:]}", "line 1: .* is not a row"),
    (f"unknown{SPACED[1:]}", "line 1: .* is not a row"),
    ("red,blue\nblue,red", "line 1: .* holds no board"),
    (DIGITS + "\n" + "red,blue\n" * 4, "line 6: .* is not a row"),
    ("110 011\n112 211", "line 1: '110' is not a cell"),
    (f"6 5\n{DIGITS}", "line 1: the header says 6x5, but the board below is 6x4"),
    (f"{DIGITS}\n6x4", "line 6: no board follows"),
    ("2 2\n0 1\n1 0", "line 1: .*ambiguous.*size"),
    (f"Simple\n{LETTERS}", "line 1: .*ambiguous.*title"),
    (f"20\n\n{DIGITS}", "line 1: .*ambiguous.*title"),
    (f"0,1,2,3,4,5\n{CSV}", "line 1: .*ambiguous.*column numbers"),
    ("".join(f"{y},{row}\n" for y, row in enumerate(CSV.split(), 1)), "numbers the rows"),
    (DIGITS.replace("\n", "\n\n"), "line 3: the blank line above is ambiguous"),
    (DIGITS.replace("\n", "\n# note\n", 1), "line 2: a comment between rows is ambiguous"),
    ("2x2c3s2:1,1,2", "needs 4 cells, not 3"),
    ("5x5c3s2#12345", "random seed"),
    ("[[1, 1],\n [1, 1", "line 2: invalid JSON"),
    ("[[1, 1], [1], [1, 1]]", r"\$\[1\]: this row has 1 cells"),
    ("[[1, true]]", "'true' is not a cell"),
    ("[[1, 1.5]]", "'1.5' is not a cell"),
    ("[1, 1]", "expected a board"),
    ('[["10", "11"]]', "ambiguous"),
    ('{"moves": []}', "none of the keys"),
    ('{"board": [[1]], "board": [[2]]}', "ambiguous"),
    ("[" * 100_000, "nested too deeply"),
    (npy(np.array([[{}]], object)), "holds no numbers"),
    (npy(np.zeros(4)), "the shape"),
    (npy(BOARD)[:-1], "expected 192 bytes"),
    (npy(BOARD)[:20], "file is damaged"),
    (npy([[0, -2]]), "board 1, row 1: '-2' is not a cell"),
]


@pytest.mark.parametrize(("data", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusals_give_the_cause(data, message):
    with pytest.raises(BoardFileError, match=f"^name.*{message}"):
        parse_boards(data, "name")


def test_a_dash_reads_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(DIGITS.encode("utf-16"))))
    assert [board.tolist() for board in read_boards("-")] == [BOARD]


@pytest.mark.skipif("MCTS_JAX_DATA" not in os.environ, reason="MCTS_JAX_DATA is unset")
def test_the_standard_positions():
    path = Path(os.environ["MCTS_JAX_DATA"]) / "standard20.txt"
    digits = [int(char) for char in path.read_text() if char.isdigit()]
    np.testing.assert_array_equal(read_boards(path), np.reshape(digits, (20, 15, 15)))


@st.composite
def positions(draw):
    """A settled, trimmed board whose colours have no gaps."""
    heights = np.array(draw(st.lists(st.integers(1, 32), min_size=1, max_size=32)))
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    board = random.integers(draw(st.integers(1, 15)), size=(heights.max(), len(heights)))
    filled = np.arange(heights.max(), 0, -1)[:, None] <= heights
    return np.where(filled, np.searchsorted(np.unique(board[filled]), board), -1).tolist()


@QUICK
@given(
    boards=st.lists(positions(), min_size=1, max_size=3),
    separator=st.sampled_from(["", " ", ",", ";", "\t"]),
    symbols=st.sampled_from(["0123456789ABCDE.", "abcdefghijklmno_"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_boards_under_a_size_line_always_read_back(boards, separator, symbols, line_end, encoding):
    text = "".join(f"{len(b[0])}x{len(b)}\n{written(b, separator, symbols)}" for b in boards)
    assert parsed(text.replace("\n", line_end).encode(encoding)) == boards
    assert parsed(json.dumps(boards)) == boards


@QUICK
@given(
    text=st.sampled_from([DIGITS, SPACED, CSV, LETTERS]),
    index=st.integers(0, 23),
    typo=st.text("019OlxGé?*.-_,;:|'\" \t", max_size=2),
)
def test_a_mistyped_cell_never_loses_a_row(text, index, typo):
    at = [at for at, char in enumerate(text) if char.isalnum()][index]
    with contextlib.suppress(BoardFileError):
        shapes = [board.shape for board in parse_boards(text[:at] + typo + text[at + 1 :])]
        assert shapes == [(4, 6)]


@settings(QUICK, max_examples=400)
@given(
    data=st.sampled_from([*(path.read_bytes() for path in sorted(BOARDS.iterdir())), npy(BOARD)]),
    at=st.integers(0, 130),
    length=st.integers(0, 8),
    noise=st.binary(max_size=4) | st.text('019aG.-,;:x#"[]{} \t\r\n', max_size=6).map(str.encode),
)
def test_a_damaged_file_gives_settled_boards_or_a_one_line_error(data, at, length, noise):
    try:
        boards = parse_boards(data[:at] + noise + data[at + length :], "name")
    except BoardFileError as error:
        (message,) = str(error).splitlines()
        assert message.startswith("name")
    else:
        assert boards
        for board in boards:
            assert (board[-1] >= 0).all()
            assert (np.diff((board >= 0).astype(int), axis=0) >= 0).all()


def test_zeros_that_lie_as_empty_cells_would_are_ambiguous():
    text = "000000\n200000\n130200\n112230\n322130\n"
    with pytest.raises(BoardFileError, match=r"zeros are ambiguous.*--zero-is-empty"):
        parse_boards(text)
    blocks = [(parse_boards(text, zero_is_empty=x)[0] >= 0).sum() for x in (True, False)]
    assert blocks == [14, 30]


def test_random_boards_that_use_zero_as_a_colour_are_read():
    generator = np.random.default_rng(0)
    for side in (2, 3, 4, 5):
        assert len(parse_boards(npy(generator.integers(3, size=(300, side, side))))) == 300
