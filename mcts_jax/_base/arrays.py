"""Arrays as memory and files store them."""

from typing import Any

import jax


def is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def to_stored(array: Any) -> Any:
    """Random keys become their raw data."""
    return jax.random.key_data(array) if is_key(array) else array


def from_stored(stored: Any, like: Any) -> Any:
    return jax.random.wrap_key_data(stored, impl=generator_of(like)) if is_key(like) else stored


def generator_of(keys: Any) -> Any:
    """JAX tells it only of an array, and `keys` may be a mere shape."""
    found = []
    jax.eval_shape(lambda traced: found.append(jax.random.key_impl(traced)), keys)
    return found[0]


def bytes_of(arrays: Any) -> int:
    """Of a pytree of arrays, or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(arrays))
