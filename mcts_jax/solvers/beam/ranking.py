"""How a beam chooses among positions."""

from mcts_jax import environment
from mcts_jax._base.pytree import PyTree, require_range, static
from mcts_jax.environment import Environment
from mcts_jax.search.moves.guides import guide_of
from mcts_jax.search.moves.look_ahead import LookAhead, as_player
from mcts_jax.search.moves.network import Network, require_value

CHILDREN = 8
_DIVERSITY = 3.0


class Ranking(PyTree):
    """The options of `BeamSearch` that decide which positions go on."""

    network: Network | LookAhead | None = None
    rollout: str | None = static(default=None)
    children: int = static(default=CHILDREN)
    diversity: float | None = static(default=None)

    def __post_init__(self) -> None:
        require_value(self.network, "beam search")
        object.__setattr__(self, "network", as_player(self.network))
        require_range("children", self.children, 1)
        require_range("diversity", self.diversity, 0)

    def _diversity_in(self, env: Environment) -> float:
        if self.diversity is not None:
            return self.diversity
        return _DIVERSITY if environment.optional(env).part_ids else 0.0

    def _children_in(self, env: Environment) -> int:
        """The most positions that come from one."""
        if self.rollout is not None:
            return self.children
        return min(self.children, guide_of(self.network).moves_kept(env))
