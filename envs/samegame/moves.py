"""Reads lists of SameGame moves, and replays them."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from .files import decode_text
from .game import SameGame, SameGameState

_MAX_MEBIBYTES = 32
_WHOLE = r'"?(-?[0-9]{1,9})(?:\.0+)?"?'
_PAIR = re.compile(rf"(?:[(\[]\s*)?{_WHOLE}(?:\s*[,;]\s*|\s+){_WHOLE}(?:\s*[)\]])?[,;]*")
_COMMENT = re.compile(r"#(?!N/A|NAME\?|[A-Z/0]+!).*")  # a spreadsheet's error is no comment


class Move(NamedTuple):
    x: int
    y: int
    place: str  # in its file


def read_moves(path: str | Path) -> list[list[Move]]:
    """Reads SameGame moves, from a result file, a JSON list of pairs, or lines of `x y`.

    Args:
        path: the file. In lines of moves, a blank one starts the next board.

    Returns:
        For each board, its moves as (x, y, place in the file).
    """
    with Path(path).open("rb") as file:
        data = file.read((_MAX_MEBIBYTES << 20) + 1)
    if len(data) > _MAX_MEBIBYTES << 20:
        raise ValueError(f"{path}: the file is larger than the limit of {_MAX_MEBIBYTES} MiB")
    return parse_moves(data, str(path))


def parse_moves(data: bytes, name: str) -> list[list[Move]]:
    """A game for each board: our JSON, a JSON list of pairs, or `x y` lines with blanks between."""
    text = decode_text(data).lstrip("\ufeff")
    if re.match(r"\s*(\{|\[\s*[\[\]])", text):
        return _json_games(text, name)
    games: list[list[Move]] = [[]]
    for number, line in enumerate(text.splitlines(), 1):
        content, place = _COMMENT.sub("", line).strip(), f"{name}, line {number}"
        if pair := _PAIR.fullmatch(content):
            games[-1].append(Move(int(pair[1]), int(pair[2]), place))
        elif not line.replace(",", "").replace(";", "").strip():
            games.append([])
        elif content and re.sub(r"\W", "", content).lower() != "xy":
            raise ValueError(f"{place}: expected two whole numbers, x and y, not {content[:40]!r}")
    return [game for game in games if game] or [[]]


def _json_games(text: str, name: str) -> list[list[Move]]:
    try:
        value = json.loads(text)
        boards = value.get("boards", [value]) if isinstance(value, dict) else [{"moves": value}]
        games = [list(board["moves"]) for board in boards]
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name}: this is not valid JSON: {error}") from error
    except (KeyError, TypeError) as error:
        raise ValueError(f'{name}: expected {{"boards": [{{"moves": [[x, y], ...]}}]}}') from error
    for game in games:
        for move in game:
            if not (isinstance(move, list) and [type(part) for part in move] == [int, int]):
                raise ValueError(f"{name}: a move must be two whole numbers, not {str(move)[:40]}")
    return [[Move(x, y, name) for x, y in game] for game in games]


def replay_moves(
    env: SameGame, states: SameGameState, games: Sequence[Sequence[Any]]
) -> list[dict[str, Any]]:
    """Plays given moves, and scores them.

    Args:
        env: the game.
        states: [B ...] the boards.
        games: for each board, its moves as (x, y), or as `read_moves` gives them.

    Returns:
        For each board a dictionary of `score`, `moves`, and whether the game is `finished`.

    Raises:
        ValueError: at the first illegal move, which it names.
    """
    if len(games) != len(states.board):
        raise ValueError(
            f"there are moves for {len(games)} boards, and {len(states.board)} boards "
            "(in lines of moves, a blank one starts the next board)"
        )
    step, to_grid, is_over = jax.jit(env.step), jax.jit(env.to_grid), jax.jit(env.is_over)
    results = []
    for number, (board, moves) in enumerate(
        zip(jax.device_get(states.board), games, strict=True), 1
    ):
        state = states._replace(board=board)
        score = float(env.end_score(state)) if is_over(state) else 0.0
        for count, (x, y, *place) in enumerate(moves, 1):
            after, reward, cause = state, 0.0, "is off the board"
            if 0 <= x < env.width and 0 <= y < env.height:
                after, reward = step(state, env.action_at(x, y))
                cause = "is empty" if to_grid(state)[-1 - y, x] < 0 else "is in no group"
            if (after.board == state.board).all():
                problem = f"move {count} on board {number} is illegal: ({x}, {y}) {cause}"
                raise ValueError(": ".join([*place, problem]))
            state, score = after, score + float(reward)
        cells = [[x, y] for x, y, *_ in moves]
        results.append({"score": int(score), "moves": cells, "finished": bool(is_over(state))})
    return results
