"""What the choices have in common: statistics of their own, and games that they refuse."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

from jaxtyping import Array, Float

from mcts_jax._base.pytree import PyTree
from mcts_jax.environment import Environment

F = TypeVar("F", bound=Callable[..., Any])
Ability = Literal["steps_left", "key", "path", "shared_instances", "rows"]


def declares(*abilities: Ability) -> Callable[[F], F]:
    """Marks a method of an evaluator or a backup as able to take more than its usual arguments.

    The mark belongs to that method alone, so one that overrides it is called in the usual way.

    Args:
        *abilities: for `__call__`, "steps_left" is a further argument [M] of the moves until the
            horizon. With "shared_instances", an array of the states that no move changes has a row
            for each root only. For `refine_root` and `between_rounds`, "key" is a further random
            key, and for the latter "path" is the `Path` of the last round. With "rows", a method
            that is handed trees uses only `storage.read` and `storage.write` on their arrays, which
            may then be laid out for the device.

    Returns:
        A decorator.
    """

    def mark(method: F) -> F:
        vars(method)["abilities"] = abilities
        return method

    return mark


def can_take(method: Callable[..., Any], ability: Ability) -> bool:
    return ability in getattr(method, "abilities", ())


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
