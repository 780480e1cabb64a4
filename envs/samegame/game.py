"""The rules of SameGame."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt

from .._batching import batch_last, computed_once, joining_batches
from . import bits, features, groups, limits, outlook, reordering, rollout, shipped
from .limits import MAX_COLORS, MAX_SIDE, Observation, Penalty
from .rounds import Playouts

CLEARING_BONUS = 1000

_EXPLORATION = {49: 30.0, 100: 4.0, 225: 2.0}  # by the number of cells: Seify (2020), Table 5.4


class SameGameState(NamedTuple):
    board: UInt[Array, "P W"]  # bit planes; `SameGame.to_grid` reads them


@dataclasses.dataclass(frozen=True)
class SameGame:
    """Remove groups of like-coloured blocks; the rest fall, and empty columns close to the left.

    Action: the cell `x * height + y`, x from the left and y from the bottom. Any cell of a group
    plays it, but only its first (leftmost, then lowest) counts as legal, so that search sees one
    action a group. A cell in no group changes nothing.
    Reward: (n − 2)² for a group of n. The last move also earns `end_score`.
    End: no group of two or more is left.
    Observation: [width, height, planes], in the order of the actions.

    Attributes:
        width: columns, up to 32.
        height: rows, up to 32.
        colors: up to 15.
        penalty: what blocks left over cost. "colors" is Σ max(left − 2, 0)² over the colours,
            "blocks" is (all left − 2)², and "none" is nothing.
        observation: "symmetric" ignores how colours are named and adds group sizes; "one-hot" is
            a plane for empty cells and one a colour. "outlook" is no planes but a short vector of
            counts that look some moves ahead, for dense networks that must be very fast. "moves"
            has a row for each move, with its outlook, in the form that `MoveNetwork` reads.
            "planes" is "symmetric" with planes that compare each block with those around it.
            "fates" also tells what becomes of each block in the cascades of "outlook".
    """

    width: int = 15
    height: int = 15
    colors: int = limits.COLORS
    penalty: Penalty = limits.PENALTY
    observation: Observation = "symmetric"

    rollout_policies: ClassVar[tuple[str, ...]] = ("uniform", "tabu")
    preferred_observation: ClassVar[str] = "planes"
    annealing_temperature: ClassVar[float] = 12.0  # two pairs earn 4 more if they leave as one

    def __post_init__(self) -> None:
        for name, most in (("width", MAX_SIDE), ("height", MAX_SIDE), ("colors", MAX_COLORS)):
            if not 1 <= getattr(self, name) <= most:
                raise ValueError(f"{name} must be from 1 to {most}, not {getattr(self, name)}")
        for name, kind in (("penalty", Penalty), ("observation", Observation)):
            if getattr(self, name) not in get_args(kind):
                raise ValueError(
                    f"{name} must be one of {', '.join(get_args(kind))}, "
                    f"not {getattr(self, name)!r}"
                )

    @property
    def num_actions(self) -> int:
        return self.width * self.height

    @property
    def max_steps(self) -> int:
        return max(self.num_actions // 2, 1)

    @property
    def max_legal_actions(self) -> int:
        return self.max_steps

    @property
    def exploration(self) -> float:
        """PUCT's C for plain search: 30 up to 7×7, 4 at 10×10 and 2 from 15×15."""
        cells, constants = zip(*_EXPLORATION.items(), strict=True)
        return float(np.exp(np.interp(self.num_actions, cells, np.log(constants))))

    def shipped_model(self, method: str) -> str | None:
        """The package's model for boards most like these, in size, colours and penalty."""
        return shipped.model_name(method, self.num_actions, self.colors, self.penalty)

    def init(self, key: PRNGKeyArray) -> SameGameState:
        """A full board of uniformly random colours."""
        shape = (self.width, self.height)
        return self._pack(jax.random.randint(key, shape, 0, self.colors, jnp.int32))

    def legal_actions(self, state: SameGameState) -> Bool[Array, " A"]:
        return self.canonical_actions(state) == jnp.arange(self.num_actions, dtype=jnp.int32)

    def canonical_actions(self, state: SameGameState) -> Int[Array, " A"]:
        """For each cell, its group's first cell, or `num_actions` if it is in no group."""
        label = batch_last(groups.first_cells, height=self.height)
        return label(state.board).reshape(-1).astype(jnp.int32)

    def step(
        self, state: SameGameState, action: Int[Array, ""]
    ) -> tuple[SameGameState, Float[Array, ""]]:
        board, reward = batch_last(self._remove_group)(state.board, jnp.asarray(action))
        return SameGameState(board), reward

    def observe(self, state: SameGameState) -> Float[Array, "*observation"]:
        if self.observation == "outlook":
            return self._outlook(state)
        if self.observation == "moves":
            return self._outlook_by_move(state)
        if self.observation == "one-hot":
            return features.one_hot(self._unpack(state), self.colors)
        if self.observation == "planes":
            return features.planes(state.board, self.height, self.colors)
        if self.observation == "fates":
            return features.fates(state.board, self.height, self.colors)
        return features.symmetric(state.board, self.height, self.colors)

    def random_symmetry(
        self, state: SameGameState, key: PRNGKeyArray
    ) -> tuple[SameGameState, Int[Array, " A"]]:
        """The board, or else its mirror image."""
        x, used = jnp.arange(self.width), (bits.blocks(state.board) != 0).sum()
        source = jnp.where(jax.random.bernoulli(key) & (x < used), used - 1 - x, x)
        actions = source[:, None] * self.height + jnp.arange(self.height)[None]
        return SameGameState(state.board[:, source]), actions.ravel()

    def auxiliary_targets(self, state: SameGameState) -> Float[Array, "A 2"]:
        """For each block, its share of its group's score, and whether it is left over."""
        return features.at_the_end(self._unpack(state) >= 0).reshape(-1, 2)

    def earlier_targets(
        self, state: SameGameState, action: Int[Array, ""], later: Float[Array, "A 2"]
    ) -> Float[Array, "A 2"]:
        filled, first_cells = self._unpack(state) >= 0, self.canonical_actions(state)
        group = (first_cells == first_cells[action]).reshape(filled.shape)
        unit = self.num_actions / self.colors  # about the share in a group of a whole colour
        return features.before_move(filled, group, later.reshape(*filled.shape, 2), unit).reshape(
            -1, 2
        )

    def state_id(self, state: SameGameState) -> UInt[Array, "P W"]:
        return state.board

    def part_ids(self, state: SameGameState) -> UInt[Array, " K"]:
        """A hash of each third and each seventh of the columns that have blocks."""
        return batch_last(groups.hashes)(state.board)

    def move_codes(self, state: SameGameState) -> UInt[Array, " A"]:
        """A Zobrist hash of each group's cells and colour."""
        keys = jax.random.bits(jax.random.key(0), (self.num_actions, self.colors + 1), jnp.uint32)
        cells = keys[jnp.arange(self.num_actions), self._unpack(state).ravel() + 1]
        return jax.ops.segment_sum(cells, self.canonical_actions(state), self.num_actions)

    def is_over(self, state: SameGameState) -> Bool[Array, ""]:
        return batch_last(_is_over)(state.board)

    def leftover(self, state: SameGameState) -> Float[Array, ""]:
        """The number of blocks on the board."""
        return bits.count(bits.blocks(state.board)).astype(jnp.float32)

    def end_score(self, state: SameGameState) -> Float[Array, ""]:
        """The bonus or penalty if the game ended here: the score of a board dealt with no move."""
        return batch_last(self._end_score)(state.board)

    def rollout(
        self,
        states: SameGameState,
        key: PRNGKeyArray,
        *,
        policy: str = "uniform",
        first_actions: Int[Array, " B"] | None = None,
        max_steps: int | None = None,
    ) -> tuple[Int[Array, "B T"], Float[Array, "B T"], Int[Array, " B"], SameGameState]:
        """Plays B boards at random.

        Args:
            states: [B ...] the boards.
            key: one key for all of them.
            policy: "uniform" is uniform over groups. "tabu" spares the colour that is most frequent
                at the start, for as long as another move exists.
            first_actions: [B] moves to start with, which must be legal on live boards.
            max_steps: T, after which a game is cut short; by default the longest game.

        Returns:
            Actions [B T], rewards [B T], lengths [B], and the last states [B ...].
        """
        board = jnp.moveaxis(states.board, 0, -1)
        first = jnp.full(board.shape[-1], -1, jnp.int32)
        if first_actions is not None:
            first = jnp.where(_is_over(board), first, first_actions)
        games = rollout.play_out(
            board,
            key,
            first_x=first // self.height,
            first_y=first % self.height,
            spared_color=self._spared_color(board, policy),
            max_steps=self.max_steps if max_steps is None else max_steps,
        )
        last_states = SameGameState(jnp.moveaxis(games.board, -1, 0))
        return games.actions(self.height), self._rewards(games), games.lengths, last_states

    def sample_actions(
        self, states: SameGameState, key: PRNGKeyArray, *, policy: str, count: int
    ) -> Int[Array, "B count"]:
        """Draws a few moves of each of B boards, without finding all of them.

        Args:
            states: [B ...] the boards.
            key: one key for all of them.
            policy: as for `rollout`. "tabu" draws the most frequent colour last.
            count: how many moves.

        Returns:
            [B count] legal actions, and then −1 if there are no more. One may come twice.
        """
        board = computed_once(jnp.moveaxis(states.board, 0, -1))
        # Of equally frequent colours, the values that judge these moves gather the last.
        spared_color = self._spared_color(board, policy, last_of_equals=True)
        x, y = rollout.draw_groups(board, key, spared_color=spared_color, count=count)
        return jnp.where(x < 0, -1, x * self.height + y).T

    def edit_games(
        self, states: SameGameState, actions: Int[Array, "B T"], key: PRNGKeyArray, *, count: int
    ) -> tuple[Int[Array, "M T"], Float[Array, "M T"], Int[Array, " M"]]:
        """Plays games that differ a little from given ones, in when some blocks are removed.

        Args:
            states: [B ...] the boards.
            actions: [B T] a game of each, and then −1.
            key: one key for all of them.
            count: how many edits of each game.

        Returns:
            Actions [M T], rewards [M T] and lengths [M] of M = B · `count` whole games, with those
            of a board in a row. An action may be any cell of its group.
        """
        seeds = jax.random.bits(key, actions.shape[:1], jnp.uint32)
        play = functools.partial(reordering.play_edits, height=self.height, count=count)
        games = joining_batches(play)(jnp.moveaxis(states.board, 0, -1), actions.T, seeds)
        return games.actions(self.height), self._rewards(games), games.lengths

    def from_grids(self, grids: Sequence[Int[np.ndarray, "h w"]]) -> SameGameState:
        """Makes a batch of states.

        A grid that is smaller than the game sits in its bottom left corner.

        Args:
            grids: B grids [height width] of colours, top row first, with −1 for an empty cell.

        Returns:
            [B ...] their states.
        """
        padded = np.full((len(grids), self.width, self.height), -1, np.int32)
        for number, grid in enumerate(map(np.asarray, grids)):
            if problem := self._grid_problem(grid):
                raise ValueError(f"board {number + 1} {problem}")
            padded[number, : grid.shape[1], : grid.shape[0]] = grid[::-1].T
        return jax.jit(jax.vmap(self._pack))(padded)

    def to_grid(self, state: SameGameState) -> Int[Array, "H W"]:
        """Unpacks one state.

        Args:
            state: one board, with no batch axis.

        Returns:
            [height width] its colours, top row first, with −1 for an empty cell.
        """
        return self._unpack(state).T[::-1]

    def fitted_to(self, grids: Sequence[Int[np.ndarray, "h w"]]) -> Self:
        """The smallest game that holds some boards, with this one's rules.

        Args:
            grids: [height width] each, as `read_boards` gives them.

        Returns:
            A game whose `from_grids` takes them.
        """
        height, width = np.max([np.shape(grid) for grid in grids], axis=0).tolist()
        colors = max(int(np.max(grid)) for grid in grids) + 1
        return dataclasses.replace(self, width=width, height=height, colors=colors)

    def embed(self, game: "SameGame", state: SameGameState) -> SameGameState:
        """Puts a board of a smaller game into this one's bottom left corner.

        Args:
            game: no larger than this one, and with no more colours.
            state: one of its positions.

        Returns:
            The same position in this game.
        """
        margins = ((0, self.width - game.width), (0, self.height - game.height))
        return self._pack(jnp.pad(game._unpack(state), margins, constant_values=-1))

    def action_at(self, x: int, y: int) -> int:
        """The action that plays a cell.

        Args:
            x: its column, from the left and from 0.
            y: its row, from the bottom and from 0.

        Returns:
            The action.
        """
        return x * self.height + y

    def describe_action(self, action: int) -> list[int]:
        """The cell [x, y]."""
        return list(divmod(action, self.height))

    def draw(self, axes: Any, state: SameGameState, **marks: Any) -> Any:
        """Outlines the group of `action`, or shades each group by its number in `values`."""
        from . import pictures  # Matplotlib takes long to import

        return pictures.draw(self, axes, state, **marks)

    def _spared_color(
        self, board: bits.Board, policy: str, *, last_of_equals: bool = False
    ) -> Int[Array, " B"] | None:
        if policy not in self.rollout_policies:
            raise ValueError(f"no rollout policy {policy!r}: choose from {self.rollout_policies}")
        if policy != "tabu":
            return None
        counts = self._color_counts(board)
        return self.colors - 1 - counts[::-1].argmax(0) if last_of_equals else counts.argmax(0)

    def _outlook(self, state: SameGameState) -> Float[Array, " F"]:
        return batch_last(outlook.outlook, colors=self.colors)(state.board)

    def _outlook_by_move(self, state: SameGameState) -> Float[Array, "K 2+F+A"]:
        """Random boards have far fewer groups than a third of their cells. Any more go unseen."""
        first_cells = self.canonical_actions(state)
        is_legal = first_cells == jnp.arange(self.num_actions, dtype=jnp.int32)
        _, moves = jax.lax.top_k(is_legal.astype(jnp.float32), -(-self.num_actions // 3))
        after, reward = jax.vmap(self.step, (None, 0))(state, moves)
        columns = [
            reward[:, None],
            ~jax.vmap(self.is_over)(after)[:, None],
            jax.vmap(self._outlook)(after),
            first_cells[None] == moves[:, None],
        ]
        return jnp.concatenate([column.astype(jnp.float32) for column in columns], axis=1)

    def _grid_problem(self, grid: np.ndarray) -> str | None:
        if grid.ndim != 2 or grid.size == 0 or not np.issubdtype(grid.dtype, np.integer):
            return f"is not a grid of integers: it has shape {grid.shape} and type {grid.dtype}"
        if grid.shape[0] > self.height or grid.shape[1] > self.width:
            return f"is {grid.shape[1]}x{grid.shape[0]}, in a game of {self.width}x{self.height}"
        if grid.min() < -1 or grid.max() >= self.colors:
            return f"has a colour outside 0 to {self.colors - 1}"
        if len(limits.floating_blocks(grid >= 0)):
            return "has a block above an empty cell"
        if len(limits.open_columns(grid >= 0)):
            return "has an empty column to the left of a block"
        return None

    def _pack(self, grid: Int[Array, "W H"]) -> SameGameState:
        word = jnp.uint16 if self.height <= 16 else jnp.uint32
        codes, y = (grid + 1).astype(word), jnp.arange(self.height, dtype=word)[None]
        planes = [
            ((codes >> p & 1) << y).sum(1, dtype=word) for p in range(self.colors.bit_length())
        ]
        return SameGameState(jnp.stack(planes))

    def _unpack(self, state: SameGameState) -> Int[Array, "W H"]:
        return bits.color_codes(state.board, self.height).astype(jnp.int32) - 1

    def _remove_group(
        self, board: bits.Board, action: Int[Array, "*batch"]
    ) -> tuple[bits.Board, Float[Array, "*batch"]]:
        seed = bits.single_cell(action // self.height, action % self.height, board[0])
        group = bits.flood(seed, bits.find_links(board))
        size = bits.count(group)
        moved = size >= 2
        board = bits.close_columns(bits.drop_blocks(board, jnp.where(moved[None], group, 0)))
        ending = jnp.where(moved & _is_over(board), self._end_score(board), 0)
        return board, _group_score(size) + ending

    def _rewards(self, games: Playouts) -> Float[Array, "B T"]:
        step = jnp.arange(games.sizes.shape[1], dtype=jnp.int32)
        is_last = step[None] == games.lengths[:, None] - 1
        ending = jnp.where(_is_over(games.board), self._end_score(games.board), 0)
        return _group_score(games.sizes) + jnp.where(is_last, ending[:, None], 0)

    def _color_counts(self, board: bits.Board) -> Int[Array, "C *batch"]:
        return bits.color_counts(board, self.colors)

    def _end_score(self, board: bits.Board) -> Float[Array, "*batch"]:
        left = bits.count(bits.blocks(board))
        if self.penalty == "colors":
            penalty = _group_score(computed_once(self._color_counts(board))).sum(0)
        elif self.penalty == "blocks":
            penalty = jnp.square(left - 2).astype(jnp.float32)
        else:
            penalty = jnp.zeros(left.shape, jnp.float32)
        return jnp.where(left == 0, CLEARING_BONUS, -penalty)


def _group_score(size: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
    return jnp.square(jnp.maximum(size - 2, 0)).astype(jnp.float32)


def _is_over(board: bits.Board) -> Bool[Array, "*batch"]:
    links = bits.find_links(board)
    return bits.is_empty(computed_once(links.up | links.right))
