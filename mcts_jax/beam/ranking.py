"""How a beam chooses among positions."""

from mcts_jax import environment
from mcts_jax._pytree import PyTree, require_range, static
from mcts_jax.environment import Environment
from mcts_jax.search.look_ahead import LookAhead, moves_kept
from mcts_jax.search.network import Network, as_pytree

CHILDREN = 8


class Ranking(PyTree):
    """By values, or by rollouts if `rollout` names a policy. `network` then guides them."""

    network: Network | LookAhead | None = None
    rollout: str | None = static(default=None)
    children: int = static(default=CHILDREN)
    diversity: float = static(default=0.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "network", as_pytree(self.network))
        require_range("children", self.children, 1)
        require_range("diversity", self.diversity, 0)

    @property
    def draws_moves(self) -> bool:
        return self.rollout is not None or getattr(self.network, "candidates", None) is not None

    def kept(self, env: Environment) -> int:
        """The most positions that come from one."""
        if self.rollout is not None:
            return self.children
        if isinstance(self.network, LookAhead):
            return min(self.children, moves_kept(self.network, env))
        return min(self.children, environment.max_legal_actions(env))
