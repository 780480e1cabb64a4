"""Statistics of a node's returns besides their mean, for the choices that ask for them.

Each is measured from the node's first evaluation. So it starts at 0, and keeps its digits when
returns are large and close together.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax.search.storage import read, write
from mcts_jax.search.tree import Tree

HIGHEST = "highest_excess"
SQUARES = "squared_excess"


def record(
    tree: Tree, nodes: Int[Array, " M"], returns: Float[Array, " M"], where: Bool[Array, " M"]
) -> Tree:
    statistics, excess = dict(tree.statistics), returns - read(tree.estimate, nodes)
    for name, value, combine in ((HIGHEST, excess, "max"), (SQUARES, jnp.square(excess), "add")):
        if name in statistics:
            statistics[name] = write(statistics[name], nodes, value, where, combine=combine)
    return tree.replace(statistics=statistics)


def highest(tree: Tree, nodes: Int[Array, "... M"]) -> Float[Array, "... M"]:
    return read(tree.estimate, nodes) + read(tree.statistics[HIGHEST], nodes)


def variance(tree: Tree, nodes: Int[Array, "... M"]) -> Float[Array, "... M"]:
    squares, visits = read((tree.statistics[SQUARES], tree.visits), nodes)
    mean_excess = read(tree.value, nodes) - read(tree.estimate, nodes)
    return jnp.maximum(squares / jnp.maximum(visits, 1) - jnp.square(mean_excess), 0)
