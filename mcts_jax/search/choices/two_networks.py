"""MPV-MCTS (Lan et al., 2019): a small network grows the tree, and a large one follows."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base.pytree import any_lane, count_loop, most_of_any_lane, require_range, while_loop
from mcts_jax.environment import Environment, States, batched
from mcts_jax.search.choices import most_visited
from mcts_jax.search.choices.backup import Backup
from mcts_jax.search.choices.choice import declares
from mcts_jax.search.choices.evaluation import Evaluator, value_of_leftovers
from mcts_jax.search.moves.guides import Evaluation, guide_of
from mcts_jax.search.moves.look_ahead import LookAhead
from mcts_jax.search.moves.network import Network
from mcts_jax.search.per_root import as_column
from mcts_jax.search.trees import tree as trees
from mcts_jax.search.trees.means import bounded, move_means
from mcts_jax.search.trees.path import Path
from mcts_jax.search.trees.storage import read, write
from mcts_jax.search.trees.tree import NO_NODE, ROOT, Tree

_REMAINDER = "large_remainder"  # see `move_means`


class TwoNetworks(Evaluator):
    """Where both have seen a state, V = α·V_small + (1 − α)·V_large, and likewise P with β.

    `num_simulations` is the small network's budget. The large one takes evenly spaced turns. Each
    evaluates the most visited node that it has not seen, among the children of those it has. Its
    statistics are the tree's `large_visits` and `large_value`.

    Attributes:
        small: evaluates every leaf.
        large: evaluates the most visited nodes.
        large_share: the large network's budget, as a share of the small one's. Both also see the
            root.
        alpha: α, the small network's share in values.
        beta: β, its share in priors.
        leftover_cost: as for `ValueNetwork`, if both networks were trained with one.
    """

    small: Network | LookAhead
    large: Network | LookAhead
    large_share: float = 0.125
    alpha: float = 0.5
    beta: float = 0.0
    leftover_cost: float | None = None

    statistics: ClassVar = {
        "large_visits": jnp.int32,
        "large_value": jnp.float32,
        _REMAINDER: jnp.float32,
        **most_visited.STATISTICS,
    }
    revisits_nodes: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("large_share", "alpha", "beta"):
            require_range(name, getattr(self, name), 0, 1)

    @declares("steps_left", "shared_instances")
    def __call__(
        self,
        env: Environment,
        states: States,
        legal: Array,
        key: PRNGKeyArray,
        backup: Backup,
        steps_left: Int[Array, " M"] | None = None,
    ) -> Evaluation:
        return guide_of(self.small).predict(env, states, legal, key, backup.discount, steps_left)

    @property
    def look_ahead(self) -> LookAhead | None:
        return guide_of(self.small).look_ahead

    def end_value(self, env: Environment, states: States) -> Float[Array, " M"] | None:
        return value_of_leftovers(env, states, self.leftover_cost)

    @declares("key")
    def refine_root(
        self,
        env: Environment,
        tree: Tree,
        states: States,
        priors: Array,
        backup: Backup,
        key: PRNGKeyArray | None = None,
    ) -> tuple[Tree, Array]:
        legal = batched.legal_masks(env, states)
        large = self._evaluate_large(env, states, legal, priors, backup, key, tree.steps_left)
        visits, means = _large_statistics(tree)
        value = jnp.where(visits[:, ROOT] > 0, means[:, ROOT], large.value)
        tree = _with_large(tree, visits.at[:, ROOT].max(1), means.at[:, ROOT].set(value))
        return tree, large.priors

    @declares("key", "path", "rows")
    def between_rounds(
        self,
        env: Environment,
        tree: Tree,
        simulations: tuple[Array, Array],
        on_new_priors: Callable[[Tree, Array, Array], Tree],
        backup: Backup,
        key: PRNGKeyArray | None = None,
        path: Path | None = None,
    ) -> Tree:
        def take_turn(number: Int[Array, ""], tree: Tree) -> Tree:
            own_key = None if key is None else jax.random.fold_in(key, number)
            tree, nodes, found = self._take_turn(
                env, tree, backup, own_key, number < after - before
            )
            return most_visited.after_turn(on_new_priors(tree, nodes, found), nodes)

        tree = most_visited.after_round(tree, path, is_first=simulations[0] == 0)
        before, after = map(self._turns_after, simulations)
        return count_loop(most_of_any_lane(after - before), take_turn, tree, like=key)

    @declares("rows")
    def node_value(self, tree: Tree, nodes: Array) -> Array:
        small, (visits, large) = read((tree.value, _large_statistics(tree)), nodes)
        return jnp.where(visits > 0, large + self.alpha * (small - large), small)

    def _evaluate_large(
        self,
        env: Environment,
        states: States,
        legal: Array,
        small_priors: Float[Array, "B A"],
        backup: Backup,
        key: PRNGKeyArray | None,
        steps_left: Int[Array, " B"] | None,
    ) -> Evaluation:
        """The blended priors, and the large network's value."""
        key = jax.random.key(0) if key is None else key
        large = guide_of(self.large).predict(env, states, legal, key, backup.discount, steps_left)
        priors = large.priors + as_column(self.beta, len(legal)) * (small_priors - large.priors)
        return Evaluation(priors, jnp.where(legal.any(-1), large.value, 0))

    def _turns_after(self, simulations: Int[Array, "*B"]) -> Int[Array, "*B"]:
        return jnp.floor(simulations * self.large_share + 1e-3).astype(jnp.int32)

    def _take_turn(
        self,
        env: Environment,
        tree: Tree,
        backup: Backup,
        key: PRNGKeyArray | None,
        is_due: Bool[Array, "*B"],
    ) -> tuple[Tree, Array, Bool[Array, " B"]]:
        """One evaluation by the large network: the tree, the nodes, and where there was one."""
        node, found = most_visited.next_node(tree)
        found &= is_due
        states = trees.states_at(tree, node)
        legal = batched.legal_masks(env, states)
        priors = trees.all_priors(tree, node)
        steps_left = _steps_left_at(tree, node) if guide_of(self.large).look_ahead else None
        large = self._evaluate_large(env, states, legal, priors, backup, key, steps_left)
        is_open = legal & (priors != trees.CLOSED)
        tree = trees.set_priors(tree, node, trees.open_priors(large.priors, is_open), found)
        end_value = self.end_value(env, states)
        value = jnp.where(is_open.any(-1), large.value, 0 if end_value is None else end_value)
        return _back_up_large(tree, jnp.where(found, node, NO_NODE), value), node, found


def _large_statistics(tree: Tree) -> tuple[Int[Array, "B N"], Float[Array, "B N"]]:
    return tree.statistics["large_visits"], tree.statistics["large_value"]


def _with_large(tree: Tree, visits: Int[Array, "B N"], means: Float[Array, "B N"]) -> Tree:
    return tree.replace(statistics=tree.statistics | {"large_visits": visits, "large_value": means})


def _steps_left_at(tree: Tree, node: Int[Array, " B"]) -> Int[Array, " B"]:
    def climb(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        node, steps_left = carry
        steps_left -= (node != ROOT) & ~trees.is_chance(tree, node)
        return jnp.maximum(read(tree.parent, node), ROOT), steps_left

    assert tree.steps_left is not None
    return while_loop(lambda carry: any_lane(carry[0] != ROOT), climb, (node, tree.steps_left))[1]


def _back_up_large(tree: Tree, node: Int[Array, " B"], value: Float[Array, " B"]) -> Tree:
    """Takes `value` into the large network's means, from `node` to the root."""

    def climb(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        visits, means, remainders, node, old, value = carry
        going, at = node != NO_NODE, jnp.maximum(node, ROOT)
        visits = write(visits, at, 1, going, combine="add")
        change = (bounded(value) - old) / jnp.maximum(read(visits, at), 1)
        means, remainders = move_means(means, remainders, at, old, change, going)
        parent, reward, discount = read((tree.parent, tree.reward, tree.discount), at)
        old = read(means, jnp.maximum(parent, ROOT))
        return visits, means, remainders, parent, old, bounded(reward + discount * value)

    visits, means = _large_statistics(tree)
    old = read(means, jnp.maximum(node, ROOT))
    start: tuple[Array, ...] = (visits, means, tree.statistics[_REMAINDER], node, old, value)
    visits, means, remainders, *_ = while_loop(lambda x: any_lane(x[3] != NO_NODE), climb, start)
    tree = tree.replace(statistics=tree.statistics | {_REMAINDER: remainders})
    return _with_large(tree, visits, means)
