"""Learned models in mctx's form, for both libraries to search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mctx
from jax import Array

_TABLE_ROWS = 1021


class Model(NamedTuple):
    params: Any
    root: mctx.RootFnOutput
    recurrent_fn: Callable[..., Any]


def table_model(roots: int, actions: int, sharpness: float) -> Model:
    """Nearly free: a state is a row of random tables. Logits have deviation `sharpness`."""
    keys = jax.random.split(jax.random.key(0), 3)
    params = {
        "logits": sharpness * jax.random.normal(keys[0], (_TABLE_ROWS, actions)),
        "value": jax.random.normal(keys[1], (_TABLE_ROWS,)),
        "reward": 0.1 * jax.random.normal(keys[2], (_TABLE_ROWS,)),
    }

    def step(params: Any, key: Array, action: Array, row: Array) -> tuple[Any, Array]:
        row = (row * 31 + action * 17 + 1) % _TABLE_ROWS
        output = mctx.RecurrentFnOutput(
            reward=params["reward"][row],
            discount=jnp.full(row.shape, 0.99),
            prior_logits=params["logits"][row],
            value=params["value"][row],
        )
        return output, row

    row = jnp.arange(roots, dtype=jnp.int32) % _TABLE_ROWS
    root = mctx.RootFnOutput(
        prior_logits=params["logits"][row], value=params["value"][row], embedding=row
    )
    return Model(params, root, step)


def network_model(roots: int, actions: int, width: int = 256) -> Model:
    """A small MuZero: two dense layers of dynamics, and heads for policy, value and reward."""
    shapes = {
        "action": (actions, width),
        "first": (width, width),
        "second": (width, width),
        "heads": (width, actions + 2),
    }
    key, *keys = jax.random.split(jax.random.key(0), len(shapes) + 1)
    params = {
        name: jax.random.normal(key, shape) * (1 if name == "action" else 1.5 / width**0.5)
        for key, (name, shape) in zip(keys, shapes.items(), strict=True)
    }

    def step(params: Any, key: Array, action: Array, state: Array) -> tuple[Any, Array]:
        hidden = jax.nn.relu(state @ params["first"] + params["action"][action])
        state = jnp.tanh(hidden @ params["second"])
        heads = state @ params["heads"]
        output = mctx.RecurrentFnOutput(
            reward=0.1 * heads[:, 0],
            discount=jnp.full(action.shape, 0.99),
            prior_logits=heads[:, 2:],
            value=heads[:, 1],
        )
        return output, state

    first, state = step(params, key, jnp.zeros(roots, int), jax.random.normal(key, (roots, width)))
    root = mctx.RootFnOutput(prior_logits=first.prior_logits, value=first.value, embedding=state)
    return Model(params, root, step)
