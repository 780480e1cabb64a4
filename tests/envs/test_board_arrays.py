"""Boards pasted from a program's output or source."""

import contextlib
import pprint

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcts_jax.envs import BoardFileError, parse_boards

BOARD = [[1, 1, 0, 0, 1, 1], [1, 1, 2, 2, 1, 1], [1, 1, 3, 2, 0, 2], [3, 1, 1, 2, 0, 2]]
ARRAY = np.array(BOARD)


def rows(form="[%s]", between=",\n ", separator=", ", cell="%d"):
    return between.join(form % separator.join(cell % x for x in row) for row in BOARD)


def parsed(text, **options):
    return [board.tolist() for board in parse_boards(text, "name", **options)]


FORMS = {
    "numpy str": str(ARRAY),
    "numpy floats": str(ARRAY * 1.0),
    "numpy repr": repr(ARRAY.astype(np.int8)),
    "numpy letters": repr(np.array(list("ABCD"))[ARRAY]),
    "numpy scalars": str([list(row) for row in ARRAY]),
    "numpy wrapped": np.array2string(ARRAY, max_line_width=10),
    "jax": repr(jnp.array(BOARD)),
    "torch": f"tensor([{rows()}], device='cuda:0', dtype=torch.int8)",
    "tensorflow": f"tf.Tensor(\n{ARRAY}, shape=(4, 6), dtype=int32)",
    "tensorflow repr": f"<tf.Tensor: shape=(4, 6), dtype=int32, numpy=\n{ARRAY!r}>",
    "prompt": f">>> print(board)\n{ARRAY}\n>>> ",
    "ipython": f"In [3]: board\nOut[3]:\n{ARRAY!r}",
    "titled": f"Board 1\r\n{ARRAY}",
    "fenced": f"```python\nboard = np.array([{rows()}])\n```",
    "a row a print": rows(between="\n"),
    "a numpy row a print": rows(between="\n", separator=" "),
    "python": f"import numpy as np\n\nBOARD: list[list[int]] = [  # top first\n {rows()},\n]",
    "python tuples": pprint.pformat(tuple(map(tuple, BOARD)), width=30),
    "python strings": "board = [" + rows("'%s'", separator="") + "]",
    "python dict": str({"board": BOARD}),
    "c": "static const int board[4][6] = { /* top */\n" + rows("{%s}") + "\n};",
    "c chars": "char b[][6] = {" + rows("{%s}", cell="'%d'") + "};",
    "c strings": "const char *b[] = {" + rows('"%s"', separator="") + "};",
    "c++": "std::vector<std::vector<int>> board{" + rows("{%s}") + "};",
    "java": "int[][] board = new int[][] {\n" + rows("{%s}") + "};",
    "c#": "var board = new int[,] {" + rows("{ %s }") + "};",
    "go": "board := [][]int{\n" + rows("{%s}") + ",\n}",
    "go printed": "[" + rows(between=" ", separator=" ") + "]",
    "rust": "let board: [[u8; 6]; 4] = [" + rows(cell="%du8") + "];",
    "rust vec": "let board = vec![" + rows("vec![%s]") + "];",
    "javascript": "const board = [\n" + rows("[ %s ]") + " // last\n];",
    "kotlin": "val board = arrayOf(" + rows("intArrayOf(%s)") + ")",
    "matlab": "B = [" + rows("%s", "; ", " ") + "];",
    "matlab lines": "B = [" + rows("%s", "\n ", " ") + "]; % a board",
    "julia printed": "4×6 Matrix{Int64}:\n " + rows("%s", "\n ", "  "),
    "r": "board <- rbind(" + rows("c(%s)") + ")",
    "r printed": "     [,1] [,2] [,3] [,4] [,5] [,6]\n"
    + "\n".join(f"[{y},] {'    '.join(map(str, row))}" for y, row in enumerate(BOARD, 1)),
    "lisp": "'(" + rows("(%s)", "\n ", " ") + ")",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_language_gives_the_same_board(form):
    assert parsed(FORMS[form]) == [BOARD]


def test_several_boards_keep_their_order():
    boards = np.array([BOARD, ARRAY[::-1]])
    for text in (str(boards), repr(list(boards)), f"a = {boards[0]}\nb = {boards[1]}"):
        assert parsed(text) == boards.tolist()


def test_empty_cells():
    expected = [[[0, -1], [1, 0]]]
    assert parsed("[[ 4 -1]\n [ 7  4]]") == parsed("((4, None), (7, 4))") == expected
    for text in ("40\n74", "[[4 0]\n [7 4]]", "[[4, 0], [7, 4]]"):
        assert parsed(text, zero_is_empty=True) == expected != parsed(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (np.array2string(np.ones((9, 9), int), threshold=9), "line 1: .*print it whole"),
        ("[[1 1 0]\n [1 1]\n [1 1 0]]", "line 2: this row has 2 cells"),
        ("[[1 1 0]\n [1 1 0]", "line 1: .*never closed"),
        ("[[1 1 0]\n [1 1 0)]", "line 2: .*matches no"),
        ("[[1 1 0]\n 1 1 0\n [1 1 0]]", "line 2: '1' stands between rows"),
        ("[1 1 0]\n1 1 0\n[1 1 0]", "line 2: .*outside the brackets"),
        ("[[1 1 0]\n [1 red 0]]", "line 2: 'red' is not a cell"),
        ("b = [1, 1, 0, 1, 1, 0]", "flat list"),
        ("matrix(c(1, 1, 0, 0), nrow=2)", "line 1"),
        ("np.array([1, 1, 0, 0]).reshape(2, 2)", "flat list"),
        ("np.array([[1, 1], [0, 0]]).T", "changes the array"),
        ("np.flipud([[1, 1], [0, 0]])", "changes the array"),
        ("b = [[1, 1], [0, 0]][::-1]", "line 1"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(text, cause):
    with pytest.raises(BoardFileError, match=f"^name.*{cause}"):
        parsed(text)


@settings(derandomize=True, database=None, deadline=None, max_examples=500)
@given(
    st.sampled_from(list(FORMS.values())),
    st.integers(0, 200),
    st.text("[](){}1 ,;\n'=a", max_size=3),
)
def test_a_damaged_array_is_read_or_refused_but_never_crashes(text, place, damage):
    with contextlib.suppress(BoardFileError):
        assert all(
            board.ndim == 2 for board in parse_boards(text[:place] + damage + text[place + 1 :])
        )
