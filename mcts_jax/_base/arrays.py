"""Arrays and random keys, as memory and files store them."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, UInt

from mcts_jax._base import noise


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


def default_generator() -> str:
    return str(jax.random.key_impl(jax.random.key(0)))


def default_key() -> jax.ShapeDtypeStruct:
    """The shape and type of `jax.random.key(0)`."""
    return jax.eval_shape(lambda: jax.random.key(0))


def default_key_data() -> jax.ShapeDtypeStruct:
    """The shape and type of `jax.random.PRNGKey(0)`."""
    return jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0)))


def as_default_key(key: Any) -> PRNGKeyArray:
    return key_like(key, default_key())


def key_like(keys: Any, like: Any) -> Any:
    """Keys of the same kind as `like`. They are the same keys if the generator is the same."""
    data, wanted = to_stored(keys), jax.eval_shape(to_stored, like).shape[-1]
    if data.shape[-1] != wanted:
        flat = keys.ravel() if is_key(keys) else keys.reshape(-1, data.shape[-1])
        drawn = jax.vmap(lambda key: jax.random.bits(key, (wanted,), jnp.uint32))(flat)
        data = drawn.reshape(*data.shape[:-1], wanted)
    return from_stored(data, like)


def may_be_key(array: Any, shape: tuple[int, ...]) -> bool:
    """Whether an array may be keys of this shape, of any kind."""
    if is_key(array):
        return array.shape == shape
    return array.dtype == jnp.uint32 and array.ndim > 0 and array.shape[:-1] == shape


def quick_keys(seed: UInt[Array, ""], count: int) -> PRNGKeyArray:
    """For inner loops, where `jax.random.split` would cost as much as a move."""
    return jax.random.wrap_key_data(noise.bits(seed, (count, *default_key_data().shape)))
