"""Draws SameGame moves at random: a few of each board, or whole games."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, UInt

from .._batching import computed_once, joining_batches, unrolled_on_gpu
from . import bits
from .rounds import NO_CELL, Y_BITS, Playouts, coordinates, play_in_rounds


def scramble(word: UInt[Array, " B"]) -> UInt[Array, " B"]:
    """A multiply-xorshift hash: far cheaper than Threefry, and ample for choosing moves."""
    word = (word ^ word >> 16) * jnp.uint32(0x21F0AAAD)
    word = (word ^ word >> 15) * jnp.uint32(0x735A2D97)
    return word ^ word >> 15


def _random_cell(mask: bits.Mask, random: UInt[Array, " B"]) -> UInt[Array, " B"]:
    """One of the cells of `mask`, uniformly. Unrolled, so that it compiles to one kernel."""
    counts = lax.population_count(mask)
    total = sum(counts[1:], counts[0])
    rank = ((random >> 11) * total.astype(jnp.uint32) >> 21).astype(mask.dtype)

    x, column, rank_in_column, passed = jnp.zeros_like(rank), mask[0], rank, counts[0]
    for next_x in range(1, len(mask)):
        beyond = rank >= passed
        x = jnp.where(beyond, next_x, x)
        column = jnp.where(beyond, mask[next_x], column)
        rank_in_column = jnp.where(beyond, rank - passed, rank_in_column)
        passed += counts[next_x]

    y, half = jnp.zeros_like(rank), 4 * mask.dtype.itemsize
    while half:  # a binary search for the column's n-th set bit
        below = lax.population_count(column & (1 << half) - 1)
        beyond = rank_in_column >= below
        y = jnp.where(beyond, y + half, y)
        column = jnp.where(beyond, column >> half, column)
        rank_in_column = jnp.where(beyond, rank_in_column - below, rank_in_column)
        half //= 2
    return jnp.where(total > 0, x << Y_BITS | y, NO_CELL)


def draw_groups(
    board: UInt[Array, "P W B"],
    key: PRNGKeyArray,
    *,
    spared_color: Int[Array, " B"] | None,
    count: int,
) -> tuple[Int[Array, "count B"], Int[Array, "count B"]]:
    """x and y of the first cells of `count` groups a board, and then a negative x for none.

    Corners are drawn without replacement, so a group that has several may come more than once.
    Those of `spared_color` come last.
    """
    randoms = jax.random.bits(key, (count, board.shape[-1]), jnp.uint32)
    return joining_batches(_draw_groups)(board, randoms, spared_color)


def _draw_groups(
    board: UInt[Array, "P W B"], randoms: UInt[Array, "count B"], spared_color: Array | None
) -> tuple[Int[Array, "count B"], Int[Array, "count B"]]:
    count = len(randoms)
    links = computed_once(bits.find_links(board))
    corners = bits.corners(links)
    allowed = corners
    if spared_color is not None:
        allowed &= ~bits.blocks_of_color(board, spared_color)

    def draw(left: bits.Mask, random: UInt[Array, " B"]) -> tuple[bits.Mask, bits.Mask]:
        choices = computed_once(
            jnp.where(bits.is_empty(left & allowed)[None], left, left & allowed)
        )
        seed = bits.single_cell(*coordinates(computed_once(_random_cell(choices, random))), left)
        return left & ~seed, seed

    seeds = jnp.concatenate(list(unrolled_on_gpu(lax.scan, draw, corners, randoms)[1]), axis=-1)
    links = computed_once(bits.Links(*(jnp.tile(mask, count) for mask in links)))
    groups = bits.flood(seeds, links)
    below = lax.population_count(~groups & groups - 1)
    cells = jnp.where(groups != 0, bits.column_numbers(groups) << Y_BITS | below, NO_CELL)
    first = computed_once(cells).min(0).astype(jnp.int32).reshape(count, -1)
    x, y = coordinates(first)
    return jnp.where(first == NO_CELL, -1, x), y


def play_out(
    board: UInt[Array, "P W B"],
    key: PRNGKeyArray,
    *,
    first_x: Int[Array, " B"],
    first_y: Int[Array, " B"],
    spared_color: Int[Array, " B"] | None,
    max_steps: int,
) -> Playouts:
    """Plays each board to its end, or for `max_steps` moves.

    The first move is at (`first_x`, `first_y`), the first cell of a group, unless `first_x` is
    negative. Groups of `spared_color` are taken only when there is no other.
    """
    streams = jax.random.bits(key, first_x.shape, jnp.uint32)
    play = joining_batches(functools.partial(_play_out, max_steps=max_steps))
    return play(board, streams, first_x, first_y, spared_color)


def _play_out(
    board: UInt[Array, "P W B"],
    streams: UInt[Array, " B"],
    first_x: Int[Array, " B"],
    first_y: Int[Array, " B"],
    spared_color: Int[Array, " B"] | None,
    max_steps: int,
) -> Playouts:
    def draw_corner(number: UInt[Array, ""], board: bits.Board, links: bits.Links) -> Array:
        choices = bits.corners(links)
        if spared_color is not None:
            others = choices & ~bits.blocks_of_color(board, spared_color)
            choices = jnp.where(bits.is_empty(others)[None], choices, others)
        return _random_cell(choices, scramble(streams + number * jnp.uint32(0x9E3779B9)))

    # A group may have several corners. Taking only its first makes the draw exactly uniform.
    return play_in_rounds(
        board,
        draw_corner,
        first_x,
        first_y,
        color_planes=len(board),
        only_first_cells=True,
        max_steps=max_steps,
        like=streams,
    )
