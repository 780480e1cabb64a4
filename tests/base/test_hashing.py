"""States that differ must have different hashes, and equal states the same."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcts_jax._base.hashing import are_identical, state_hash
from tests.conftest import enable_x64


def count_distinct(states):
    address, check = jax.device_get(jax.jit(state_hash)(states))
    return len(np.unique(address.astype(np.uint64) << np.uint64(32) | check))


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16", "int8", "complex64"])
def test_every_pattern_of_signs_has_its_own_hash(dtype):
    spins = jnp.array(list(itertools.product((-1, 1), repeat=12)), dtype)
    assert count_distinct(spins) == 2**12


@pytest.mark.parametrize("dtype", ["uint64", "int64", "float64"])
def test_all_64_bits_are_read(dtype):
    bits = np.uint64(1) << np.arange(62, dtype=np.uint64)
    words = np.unique((bits[:, None] | bits[None] | np.uint64(1 << 61)).ravel())
    with enable_x64(True):
        assert count_distinct(words.view(dtype)) == len(words)


def test_the_place_of_a_number_matters_within_an_array_and_between_arrays():
    orders = jnp.array(list(itertools.permutations(range(6))))
    assert count_distinct((orders[:, :4].reshape(-1, 2, 2), orders[:, 4], orders[:, 5])) == 720


def test_a_million_states_have_a_million_hashes():
    numbers = np.arange(1 << 20)
    assert count_distinct((numbers[:, None] >> np.arange(20) & 1).astype(bool)) == 1 << 20


def test_zeros_of_either_sign_are_one_state_and_so_are_nans():
    first, second = jnp.array([[0.0], [jnp.nan], [1]]), jnp.array([[-0.0], [jnp.nan], [-1]])
    assert are_identical(first, second).tolist() == [True, True, False]
    assert state_hash(first).equals(state_hash(second)).tolist() == [True, True, False]
