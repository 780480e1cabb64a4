"""What the choices have in common: statistics of their own, and games that they refuse."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

from jaxtyping import Array, Float

from mcts_jax._base.pytree import PyTree
from mcts_jax.environment import Environment


class Statistic(NamedTuple):
    """A number of each node, which starts at 0 and takes in every return through the node.

    Attributes:
        measure: makes the numbers [M] from the returns [M] and the nodes' first evaluations [M].
        combine: how a number joins what the node has: "add", "min" or "max".
    """

    measure: Callable[[Float[Array, " M"], Float[Array, " M"]], Float[Array, " M"]]
    combine: Literal["add", "min", "max"] = "add"


class Choice(PyTree):
    """A part of an `Algorithm`.

    Attributes:
        statistics: what it keeps for each node, by name. A `Statistic` is updated at every backup.
            A dtype gives zeros, which the choice writes itself. It finds both kinds in
            `Tree.statistics` and `Edges.statistics`.
    """

    statistics: ClassVar[dict[str, Any]] = {}

    def check_game(self, env: Environment) -> None:
        """Refuses a game on which this choice would give wrong answers.

        Args:
            env: the game.

        Raises:
            ValueError: if it is such a game.
        """
