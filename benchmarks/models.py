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


def stochastic_model(roots: int, actions: int, outcomes: int = 32) -> tuple[Any, ...]:
    """Of two table models: the parameters, the root, and the functions of decisions and chance."""
    decisions, chances = table_model(roots, outcomes, 1.0), table_model(roots, actions, 1.0)

    def decide(params: Any, key: Array, action: Array, state: Array) -> Any:
        step, after = decisions.recurrent_fn(params[0], key, action, state)
        fields = {"chance_logits": step.prior_logits, "afterstate_value": step.value}
        return mctx.DecisionRecurrentFnOutput(**fields), after

    def draw(params: Any, key: Array, outcome: Array, after: Array) -> Any:
        step, state = chances.recurrent_fn(params[1], key, outcome, after)
        fields = {name: step[name] for name in ("value", "reward", "discount")}
        return mctx.ChanceRecurrentFnOutput(action_logits=step.prior_logits, **fields), state

    return (decisions.params, chances.params), chances.root, decide, draw


def residual_model(roots: int, side: int = 9, blocks: int = 6, channels: int = 64) -> Model:
    """The network of pgx's AlphaZero example, on a board where an action only marks its cell."""
    actions = side * side
    shapes = {
        "stem": (3, 3, 2, channels),
        "layers": (2 * blocks, 3, 3, channels, channels),
        "heads": (channels, 2),
    }
    keys = dict(zip(shapes, jax.random.split(jax.random.key(0), len(shapes)), strict=True))
    params = {x: jax.random.normal(keys[x], y) / (9 * channels) ** 0.5 for x, y in shapes.items()}
    params["layers"] = list(params["layers"])

    def convolved(planes: Array, kernel: Array) -> Array:
        axes = ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(planes, kernel, (1, 1), "SAME", dimension_numbers=axes)

    def step(params: Any, key: Array, action: Array, board: Array) -> tuple[Any, Array]:
        mark = jax.nn.one_hot(action, actions).reshape(-1, side, side)
        board = jnp.stack([board[..., 1], board[..., 0] + mark], axis=-1)
        hidden = convolved(board, 20 * params["stem"])
        for first, second in zip(params["layers"][::2], params["layers"][1::2], strict=True):
            inner = convolved(jax.nn.relu(hidden), first)
            hidden += convolved(jax.nn.relu(inner), second)
        heads = (jax.nn.relu(hidden) @ params["heads"]).reshape(-1, actions, 2)
        output = mctx.RecurrentFnOutput(
            reward=jnp.zeros(action.shape),
            discount=jnp.full(action.shape, -1.0),
            prior_logits=heads[..., 0],
            value=jnp.tanh(heads[..., 1].mean(1)),
        )
        return output, board

    empty = jnp.zeros((roots, side, side, 2))
    first, board = step(params, keys["stem"], jnp.arange(roots) % actions, empty)
    root = mctx.RootFnOutput(prior_logits=first.prior_logits, value=first.value, embedding=board)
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
