"""Released attributes of `Tree` and `Edges`, which are now statistics of particular choices."""

from collections.abc import Callable
from typing import Any

from mcts_jax.search.choices import returns
from mcts_jax.search.choices.backup import SOLVED
from mcts_jax.search.trees.edges import Edges
from mcts_jax.search.trees.tree import Tree

STATISTICS = returns.STATISTICS  # a choice may declare these by their name and any dtype


def _add(owner: type, name: str, statistic: str, read: Callable[[Any], Any] | None = None) -> None:
    def get(self: Any) -> Any:
        found = self.statistics.get(statistic)
        return read(self) if read and found is not None else found

    setattr(owner, name, property(get))


_add(Edges, "q_max", returns.HIGHEST, returns.highest_q)
_add(Edges, "variance", returns.SQUARES, returns.variance)
_add(Edges, "solved", SOLVED)
for _name in ("large_visits", "large_value"):
    _add(Tree, _name, _name)
