"""MPV-MCTS (Lan et al.): a small network grows the tree, and a large one follows its visits."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._pytree import require_range, while_loop
from mcts_jax.environment import Environment, States
from mcts_jax.search import tree as trees
from mcts_jax.search.backup import Backup
from mcts_jax.search.evaluation import Evaluation, Evaluator, Network, consult
from mcts_jax.search.tree import NO_NODE, ROOT, Tree, read, write


class TwoNetworks(Evaluator):
    """Where both have seen a state, V = α·V_small + (1 − α)·V_large, and likewise P with β.

    `num_simulations` is the small network's budget. The large one takes evenly spaced turns. Each
    evaluates the most visited node that it has not seen, among the children of those it has.

    Attributes:
        large_share: the large network's budget, as a share of the small one's. Both also see the
            root.
    """

    small: Network
    large: Network
    large_share: float = 0.125
    alpha: float = 0.5
    beta: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("large_share", "alpha", "beta"):
            require_range(name, getattr(self, name), 0, 1)

    def __call__(
        self, env: Environment, states: States, legal: Array, key: PRNGKeyArray, backup: Backup
    ) -> Evaluation:
        return consult(self.small, env, states, legal)

    def second_opinion(
        self, env: Environment, states: States, legal: Array, small_priors: Float[Array, "B A"]
    ) -> Evaluation:
        """The blended priors, and the large network's value."""
        large = consult(self.large, env, states, legal)
        priors = large.priors + self.beta * (small_priors - large.priors)
        return Evaluation(priors, jnp.where(legal.any(-1), large.value, 0))

    def turns_after(self, simulations: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.floor(simulations * self.large_share + 1e-3).astype(jnp.int32)

    def take_turn(self, env: Environment, tree: Tree) -> tuple[Tree, Array, Bool[Array, " B"]]:
        """One evaluation by the large network: the tree, the nodes, and where there was one."""
        assert tree.large_visits is not None
        seen = tree.large_visits > 0
        parent_seen = jnp.take_along_axis(seen, jnp.maximum(tree.parent, ROOT), axis=1)
        priority = jnp.where(parent_seen & ~seen, tree.visits, 0)
        node, found = priority.argmax(1).astype(jnp.int32), priority.max(1) > 0

        states = read(tree.states, node)
        legal = environment.legal_masks(env, states)
        opinion = self.second_opinion(env, states, legal, trees.all_priors(tree, node))
        tree = trees.set_priors(tree, node, trees.open_priors(opinion.priors, legal), found)
        return back_up_large(tree, jnp.where(found, node, NO_NODE), opinion.value), node, found


def back_up_large(tree: Tree, node: Int[Array, " B"], value: Float[Array, " B"]) -> Tree:
    """Takes `value` into the large network's means, from `node` to the root."""

    def climb(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        visits, means, node, value = carry
        going, at = node != NO_NODE, jnp.maximum(node, ROOT)
        visits = write(visits, at, 1, going, combine="add")
        change = (value - read(means, at)) / jnp.maximum(read(visits, at), 1)
        parent, reward, discount = read((tree.parent, tree.reward, tree.discount), at)
        return (
            visits,
            write(means, at, change, going, combine="add"),
            parent,
            reward + discount * value,
        )

    assert tree.large_visits is not None and tree.large_value is not None
    start: tuple[Array, ...] = (tree.large_visits, tree.large_value, node, value)
    visits, means, *_ = while_loop(lambda carry: (carry[2] != NO_NODE).any(), climb, start)
    return tree.replace(large_visits=visits, large_value=means)
