"""A board's prospects as a short vector of counts, taken straight from its bit planes.

A high score comes from gathering the most frequent colour and clearing the rest, and how that will
go shows poorly in the board as it stands. So most counts are taken after *cascades*: rounds that
each remove, all at once, every group of some colours. A round costs less than one real move, and
real moves can follow a cascade closely by taking its groups from the top down.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt

from .._batching import computed_once, unrolled_on_gpu
from . import bits

_RANKED_COLORS = 5
_LARGE_GROUP = 50

_CASCADES = 2  # the k-th spares the k-th most frequent colour at first, as well as the main one
_FIRST_ROUNDS, _GATHERING_ROUNDS, _CLEARING_ROUNDS = 3, 2, 3

Undo: TypeAlias = Callable[[bits.Board], bits.Board]  # takes marks on blocks back to their start


def outlook(board: bits.Board, colors: int) -> Float[Array, "F *batch"]:
    """The same however the colours are named, but for ties, and as long on any size of board."""
    shape = board.shape[2:]
    board = board.reshape(*board.shape[:2], -1)
    ranked, sizes = computed_once(_rank_colors(board, colors))
    standing = _standing_counts(board, ranked[0], ranked[1])

    board, main, _ = _gather(board, ranked)
    gathered, *midway = _gathered_counts(board, main)
    board, _ = _cascade(board, _CLEARING_ROUNDS, sparing=())
    filled, linked = computed_once((bits.blocks(board), _linked(board)))
    ahead = jnp.concatenate([gathered, *midway, *bits.count_each(filled, filled & ~linked)])

    ahead, gathered = ahead.reshape(-1, sizes.shape[1]), gathered.reshape(_CASCADES, -1)
    counts = [sizes, jnp.stack(standing), ahead, sizes[:1] - gathered]
    counts = computed_once(jnp.concatenate(counts))
    # Square roots tell small counts apart, on which the end of a game turns. Squares are scores.
    features = [
        jnp.sqrt(jnp.maximum(counts, 0).astype(jnp.float32)) / 2 - 1,
        jnp.square(jnp.concatenate([sizes, gathered]).astype(jnp.float32) * 2 / _LARGE_GROUP),
        3 * gathered.astype(jnp.float32) / jnp.maximum(sizes[:1], 1).astype(jnp.float32) - 2,
        (sizes == 1).astype(jnp.float32),
    ]
    return jnp.concatenate(features).reshape(-1, *shape)


def fates(board: bits.Board, colors: int) -> UInt[Array, "8 W *batch"]:
    """Where the blocks now stand that meet each of four fates, in each of the two cascades.

    Once the main colour is gathered, a block may be in its group, still be there, or be alone.
    And it may outlast the whole cascade.
    """
    shape = board.shape[1:]
    board = board.reshape(*board.shape[:2], -1)
    board, main, undo_gathering = _gather(board, computed_once(_rank_colors(board, colors)[0]))
    end, undo_clearing = _cascade(board, _CLEARING_ROUNDS, sparing=())
    filled, (group, _) = bits.blocks(board), _main_group(bits.blocks_of_color(board, main))
    (left_over,) = undo_clearing(bits.blocks(end)[None])
    masks = undo_gathering(jnp.stack([group, filled & ~group, filled & ~_linked(board), left_over]))
    return jnp.concatenate(jnp.split(masks, _CASCADES, axis=-1)).reshape(-1, *shape)


def _rank_colors(board: bits.Board, colors: int) -> tuple[Int[Array, "R B"], Int[Array, "R B"]]:
    """The most frequent colours, and their counts."""
    counts = bits.color_counts(board, colors)
    counts = jnp.pad(counts, ((0, max(_RANKED_COLORS - colors, 0)), (0, 0)))
    color = lax.broadcasted_iota(jnp.int32, counts.shape, 0)
    order = counts * len(counts) + color
    rank = (order[None] > order[:, None]).sum(1, dtype=jnp.int32)
    places = jnp.arange(_RANKED_COLORS, dtype=jnp.int32)[None, :, None]
    by_rank = jnp.where(rank[:, None] == places, order[:, None], 0).sum(0, dtype=jnp.int32)
    sizes = by_rank // len(counts)
    # An absent colour may have no code of its own, so the main one stands in.
    ranked = jnp.where(sizes > 0, by_rank, by_rank[:1]) % len(counts)
    return jnp.minimum(ranked, colors - 1), sizes


def _linked(board: bits.Board) -> bits.Mask:
    up, left, right = board ^ board >> 1, *(board ^ bits.shift(board, by, 1) for by in (1, -1))
    filled = bits.blocks(board)
    up = filled & ~bits.blocks(up)
    return up | up << 1 | filled & ~(bits.blocks(left) & bits.blocks(right))


def _gather(board: bits.Board, ranked: Int[Array, "R B"]) -> tuple[bits.Board, Array, Undo]:
    """A copy of each board for each cascade, with its main colour gathered, and that colour."""
    board = jnp.concatenate([board] * _CASCADES, axis=-1)
    board, main = computed_once((board, jnp.tile(ranked[0], _CASCADES)))
    board, undo_first = _cascade(board, _FIRST_ROUNDS, sparing=(main, ranked[:_CASCADES].ravel()))
    board, undo_second = _cascade(board, _GATHERING_ROUNDS, sparing=(main,))
    return board, main, lambda masks: undo_first(undo_second(masks))


def _cascade(
    board: bits.Board, rounds: int, sparing: tuple[Int[Array, " B"], ...]
) -> tuple[bits.Board, Undo]:
    def play_round(board: bits.Board, _: None) -> tuple[bits.Board, Any]:
        spared = [bits.blocks_of_color(board, color) for color in sparing]
        taken, spared = computed_once((_linked(board), spared))
        for mask in spared:
            taken &= ~mask
        falls = computed_once(bits.falls(taken))
        fallen = bits.apply_falls(board, falls)
        return bits.close_first_gap(fallen), (falls, bits.blocks(fallen))

    def undo_round(masks: bits.Board, played: Any) -> tuple[bits.Board, None]:
        falls, filled = played
        return bits.undo_falls(bits.open_first_gap(masks, filled), falls), None

    board, history = unrolled_on_gpu(lax.scan, play_round, board, None, rounds)
    return board, lambda masks: unrolled_on_gpu(lax.scan, undo_round, masks, history, rounds, True)[
        0
    ]


def _standing_counts(
    board: bits.Board, main_color: Int[Array, " B"], second_color: Int[Array, " B"]
) -> list[Int[Array, " B"]]:
    left, right = bits.shift(board, 1, 1), bits.shift(board, -1, 1)
    near = (left << 1, left >> 1, right << 1, right >> 1, board << 2, board >> 2)
    filled, main, second, linked, far = computed_once(
        (
            bits.blocks(board),
            bits.blocks_of_color(board, main_color),
            bits.blocks_of_color(board, second_color),
            _linked(board),
            ~bits.blocks(jnp.stack([~bits.blocks(board ^ other) for other in near])),
        )
    )
    others, buried = filled & ~main, _below(main)
    kinds = (others, others & ~linked, others & ~linked & far)
    return [
        *bits.count_each(
            *(kind & where for kind in kinds for where in (filled, buried, 3)),
            main & ~linked,
            second & ~linked,
            main & (others | -others),  # above another colour
            filled ^ bits.shift(filled, -1),  # how rough the skyline is
            filled >> 4,
            filled >> 8,
            *map(_columns, (filled, main, second)),
            _columns(main) & ~_columns(bits.shift(main, 1)),  # stretches of neighbouring columns
        ),
        _groups(main),
        _groups(second),
    ]


def _gathered_counts(board: bits.Board, main_color: Int[Array, " B"]) -> list[Int[Array, " B"]]:
    """First comes the size of the main colour's group."""
    filled, main, linked = computed_once(
        (bits.blocks(board), bits.blocks_of_color(board, main_color), _linked(board))
    )
    gathered, links = _main_group(main)
    others = filled & ~main
    singles = others & ~linked
    counts = bits.count_each(
        gathered,
        others,
        singles,
        singles & _below(main),
        singles & 1,
        main & ~linked,
        _columns(links.right),
        _columns(others) & ~_columns(main),
    )
    return [*counts, _groups(main)]


def _main_group(main: bits.Mask) -> tuple[bits.Mask, bits.Links]:
    """The group in the column that has most of a colour, and the links of that colour."""
    order = computed_once(lax.population_count(main) << 5 | bits.column_numbers(main))
    links = computed_once(bits.Links(main & main >> 1, main & bits.shift(main, -1)))
    # A fixed number of steps costs half as much as asking whether the group is whole.
    seed = jnp.where(order == order.max(0)[None], main, 0)
    group = unrolled_on_gpu(lax.fori_loop, 0, len(main), lambda _, x: bits.spread(x, links), seed)
    return group, links


def _columns(mask: bits.Mask) -> bits.Mask:
    """One cell for each column that has any."""
    return jnp.minimum(mask, 1)


def _below(mask: bits.Mask) -> bits.Mask:
    """The cells at or below each column's highest."""
    for step in range((8 * mask.dtype.itemsize - 1).bit_length()):
        mask |= mask >> (1 << step)
    return mask


def _groups(mask: bits.Mask) -> Int[Array, " B"]:
    """By Euler's formula, which holds while no group has a hole."""
    right = mask & bits.shift(mask, -1)
    upright_runs, joins = bits.count_each(mask & ~(mask >> 1), right & ~(right >> 1))
    return upright_runs - joins
