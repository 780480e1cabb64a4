"""Tells states apart by 64 bits."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, UInt

from mcts_jax._base import noise
from mcts_jax._base.arrays import to_stored


class StateHash(NamedTuple):
    """Either half alone would confuse over a hundred pairs among a million states."""

    address: UInt[Array, "*states"]  # chooses a bucket of a table
    check: UInt[Array, "*states"]

    def equals(self, other: "StateHash") -> Bool[Array, "*states"]:
        return (self.address == other.address) & (self.check == other.check)


def state_hash(states: Any) -> StateHash:
    """Of each of M states. It reads every bit, and states that differ in one word never agree."""
    address = check = jnp.uint32(0)
    for number, words in enumerate(_words(states)):
        words = jnp.moveaxis(words, 0, -1)
        place = jnp.arange(math.prod(words.shape[:-1]), dtype=jnp.uint32)
        salt = noise.scramble(place + noise.fold_in(jnp.uint32(0), number))
        salt = salt.reshape(*words.shape[:-1], 1)
        mixed = noise.scramble(words + salt)
        address += _sum_by_state(mixed)
        check += _sum_by_state((mixed ^ mixed >> 11) * (salt | 1))
    return StateHash(address, check)


def are_identical(first: Any, second: Any) -> Bool[Array, " M"] | bool:
    """Compares two batches member by member. Unlike `==`, it takes a NaN to equal itself."""
    are_equal: Any = True
    for own, other in zip(_words(first), _words(second), strict=True):
        are_equal &= (own == other).all(tuple(range(1, own.ndim)))
    return are_equal


def _words(states: Any) -> list[UInt[Array, "M ..."]]:
    return [words for leaf in jax.tree.leaves(states) for words in _words_of(to_stored(leaf))]


def _words_of(array: Array) -> list[UInt[Array, "M ..."]]:
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        return _words_of(array.real) + _words_of(array.imag)
    if jnp.issubdtype(array.dtype, jnp.floating):
        array = array if array.dtype.itemsize == 8 else array.astype(jnp.float32)
        array = jnp.where(array == 0, 0, array)  # −0.0 has other bits than 0.0
        array = lax.bitcast_convert_type(array, jnp.dtype(f"uint{8 * array.dtype.itemsize}"))
    if array.dtype.itemsize == 8:
        return [array.astype(jnp.uint32), (array >> 32).astype(jnp.uint32)]
    return [array.astype(jnp.uint32)]


def _sum_by_state(words: UInt[Array, "... M"]) -> UInt[Array, " M"]:
    while words.ndim > 1:  # axis by axis, which XLA vectorises
        words = words.sum(0, dtype=jnp.uint32)
    return words
