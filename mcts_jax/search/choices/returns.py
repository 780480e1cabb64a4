"""The highest of a node's returns and their variance, for the choices that ask for them.

Each is measured from the node's first evaluation. So it starts at 0, and keeps its digits when
returns are large and close together.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mcts_jax.search.choices.choice import Statistic
from mcts_jax.search.trees.edges import Edges
from mcts_jax.search.trees.means import bounded

HIGHEST = "highest_excess"
SQUARES = "squared_excess"
STATISTICS = {
    HIGHEST: Statistic(lambda returns, estimate: returns - estimate, "max"),
    SQUARES: Statistic(lambda returns, estimate: jnp.square(returns - estimate), "add"),
}


def highest_q(edges: Edges) -> Float[Array, "S M"]:
    """The highest return through each edge, or its Q while it has none."""
    reward, discount, estimate, _, visits = edges.children
    highest = bounded(reward + discount * (estimate + edges.statistics[HIGHEST]))
    return jnp.where(visits > 0, highest, edges.q)


def variance(edges: Edges) -> Float[Array, "S M"]:
    _, discount, estimate, value, visits = edges.children
    mean_square = edges.statistics[SQUARES] / jnp.maximum(visits, 1)
    of_node = jnp.maximum(mean_square - jnp.square(value - estimate), 0)
    return jnp.where(visits > 0, jnp.square(discount) * of_node, 0)
