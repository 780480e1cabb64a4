"""A game of chance, as the loop's simulator.

Every simulation plays the game anew from the root, with new randomness at each move. A move leads
to a chance node, and what the game then deals decides the node after that.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt

from mcts_jax._base import noise
from mcts_jax._base.argmax import along, label_of_highest
from mcts_jax._base.hashing import StateHash
from mcts_jax._base.platforms import cpu_or_accelerator
from mcts_jax._base.pytree import grouped, select, take, ungrouped
from mcts_jax.environment import States, batched
from mcts_jax.environment.instance import with_instance
from mcts_jax.search.engine.game_simulator import GameSimulator
from mcts_jax.search.engine.simulator import Leaves
from mcts_jax.search.trees import tree as trees
from mcts_jax.search.trees.edges import Context, in_fewest_slots
from mcts_jax.search.trees.means import bounded, move_means
from mcts_jax.search.trees.path import Path, Sample
from mcts_jax.search.trees.storage import read, read_first, write
from mcts_jax.search.trees.subtree import subtree_below
from mcts_jax.search.trees.tree import IS_CHANCE, NO_NODE, ROOT, Tree

_DRAWS = "draws"  # of a chance node: how often its move was played
_REMAINDER = "reward_remainder"  # of a chance node: see `move_means`
_CAME_UP, _OUTCOME_ID = "came_up", ("outcome_id", "outcome_check")  # of an outcome
STATISTICS: dict[str, Any] = {
    IS_CHANCE: jnp.bool,
    _DRAWS: jnp.int32,
    _CAME_UP: jnp.int32,
    _REMAINDER: jnp.float32,
    **dict.fromkeys(_OUTCOME_ID, jnp.uint32),
}


@dataclasses.dataclass(frozen=True)
class ChanceSimulator(GameSimulator):
    has_chance_nodes: ClassVar = True

    def keep_outcomes(self, tree: Tree, states: States) -> Tree:
        """Where a move has left a chance node at the root, the subtree of what came of it."""
        outcome = take(self.algorithm.chance._outcome_id(self.env, states), (slice(None), None))
        came_up = (tree.parent == ROOT) & _outcome_ids(tree).equals(outcome)
        is_root = jnp.arange(tree.capacity)[None] == ROOT
        return subtree_below(tree, jnp.where(tree.statistics[IS_CHANCE][:, :1], came_up, is_root))

    def set_off(self, tree: Tree, path: Path) -> Path:
        ones = jnp.ones(len(path.leaf), jnp.float32)
        return path._replace(sample=Sample(read(tree.positions, path.leaf), ones))

    def draw_outcomes(
        self,
        tree: Tree,
        path: Path,
        lanes: Int[Array, "B W"],
        arrived: Bool[Array, " B*W"],
        context: Context,
    ) -> tuple[Tree, Path, Bool[Array, " B*W"]]:
        assert path.sample is not None
        algorithm = self.algorithm_for(lanes.size)
        chance, node = algorithm.chance, path.of_lanes(lanes)[1]
        carried = grouped(path.sample, len(lanes))
        action = read(tree.action, node)
        key = jax.random.fold_in(self.key, context.seed)
        before = with_instance(read(carried.positions, lanes.ravel()), tree.instance)
        before = batched.reseed_all(self.env, before, key)
        states, reward, sign = batched.step_if_any(self.env, before, action, arrived)
        tree, draws = self._count_move(tree, node, reward, arrived)

        outcome_id, count = chance._outcome_id(self.env, states), read(tree.num_children, node)
        child, known = _find_outcomes(
            tree, node, outcome_id, arrived, noise.fold_in(context.seed, noise.Stream.OUTCOMES)
        )
        is_novel, widens = arrived & (child == NO_NODE), chance._widens(count, draws)
        tree, new, added = _add_outcomes(tree, node, action, outcome_id, is_novel & widens)
        child = jnp.where(added, new, child)
        tree = _count(tree, _CAME_UP, jnp.maximum(child, ROOT), arrived & (child != NO_NODE))
        discount = algorithm.backup.discount * sign
        positions = self.positions(states)
        if chance._knows_states:
            instead = is_novel & ~widens & (known != ROOT)
            child = jnp.where(instead, known, child)
            positions = select(instead, read(tree.positions, known), positions)

        carried = write(carried, lanes.ravel(), Sample(positions, discount), arrived)
        passed = arrived & (child != NO_NODE)
        path = path._replace(sample=ungrouped(carried)).extend_lanes(lanes, child, passed)
        return tree, path, passed & ~added

    def expand(self, tree: Tree, path: Path, key: PRNGKeyArray) -> Leaves:
        assert path.sample is not None
        chance_key, evaluation_key = jax.random.split(key)
        states = with_instance(path.sample.positions, tree.instance)
        states = batched.reseed_all(self.env, states, chance_key)
        leaves = self.evaluate(states, self.steps_left_at(path), evaluation_key)
        # A path whose outcome has no node ends at the chance node, before the move's discount.
        due = jnp.where(trees.is_chance(tree, path.leaf), path.sample.discount, 1)
        evaluation = leaves.evaluation._replace(value=due * leaves.evaluation.value)
        return leaves._replace(discount=path.sample.discount, evaluation=evaluation)

    def _count_move(
        self, tree: Tree, node: Int[Array, " M"], reward: Float[Array, " M"], where: Array
    ) -> tuple[Tree, Int[Array, " M"]]:
        """Takes `reward` into the chance nodes' means, and sets up new ones. Gives their draws."""
        tree, mean = _count(tree, _DRAWS, node, where), read(tree.reward, node)
        draws = jnp.maximum(read(tree.statistics[_DRAWS], node), 1)
        is_new, reward = where & (draws == 1), bounded(reward)
        # After a look-ahead, a new node's reward is its first Q, which holds until it is evaluated.
        backup = self.algorithm_for(len(node)).backup
        value = backup.value_of_new_node() if tree.moves is None else mean - reward
        is_chance = write(tree.statistics[IS_CHANCE], node, True, is_new)
        old = jnp.where(is_new, 0, mean)
        means, remainders = move_means(
            tree.reward, tree.statistics[_REMAINDER], node, old, (reward - old) / draws, where
        )
        tree = tree.replace(
            reward=means,
            discount=write(tree.discount, node, 1, is_new),
            value=write(tree.value, node, value, is_new),
            statistics=tree.statistics | {IS_CHANCE: is_chance, _REMAINDER: remainders},
        )
        return tree, draws


def _count(tree: Tree, name: str, node: Int[Array, " M"], where: Bool[Array, " M"]) -> Tree:
    counts = write(tree.statistics[name], node, 1, where, combine="add")
    return tree.replace(statistics=tree.statistics | {name: counts})


def _add_outcomes(
    tree: Tree,
    parent: Int[Array, " M"],
    action: Int[Array, " M"],
    outcome_id: StateHash,
    wanted: Bool[Array, " M"],
) -> tuple[Tree, Int[Array, " M"], Bool[Array, " M"]]:
    """The tree, the new nodes, and where there was room."""
    tree, node, added = trees.link_children(tree, parent, action, wanted)
    ids = dict(zip(_OUTCOME_ID, write(_outcome_ids(tree), node, outcome_id, added), strict=True))
    return tree.replace(statistics=tree.statistics | ids), node, added


def _outcome_ids(tree: Tree) -> StateHash:
    return StateHash(*(tree.statistics[name] for name in _OUTCOME_ID))


def _find_outcomes(
    tree: Tree,
    node: Int[Array, " M"],
    outcome_id: StateHash,
    where: Bool[Array, " M"],
    seed: UInt[Array, ""],
) -> tuple[Int[Array, " M"], Int[Array, " M"]]:
    """The child that is this outcome, or NO_NODE; and one to stand in for it, or ROOT.

    The second has been evaluated, and is drawn by how often it has come up.
    """
    count, most = read(tree.num_children, node), tree.children.shape[2]

    def among(slots: int) -> tuple[Array, Array]:
        children = read_first(tree.children, node, slots).T
        exists = jnp.arange(slots, dtype=jnp.int32)[:, None] < count[None]
        ids, came_up = read((_outcome_ids(tree), tree.statistics[_CAME_UP]), children)
        same = jnp.where(exists & ids.equals(take(outcome_id, None)), children, NO_NODE).max(0)
        is_ready = exists & (read(tree.visits, trees.canonical_node(tree, children)) > 0)
        odds = noise.sampling_scores(came_up.astype(jnp.float32), noise.uniform(seed, exists.shape))
        labels = jnp.where(is_ready, children, ROOT)
        odds = jnp.where(is_ready, odds, -jnp.inf)
        return same, label_of_highest(odds, labels, tree.capacity, along(0))[0]

    widths = (*(width for width in (4, 16) if width < most), most)
    return cpu_or_accelerator(
        lambda: in_fewest_slots(among, count, where, widths), lambda: among(most)
    )
