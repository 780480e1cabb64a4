"""The choices that make the one loop into a particular algorithm, and which go together."""

from typing import Any, Literal, get_args

from jaxtyping import Array, Float, Int, UInt

from mcts_jax import environment
from mcts_jax._base import noise
from mcts_jax._base.messages import warn_unused
from mcts_jax._base.pytree import PyTree, require_range, static
from mcts_jax.environment import Environment
from mcts_jax.search.choices.backup import Backup
from mcts_jax.search.choices.chance import Chance, ClosedLoop
from mcts_jax.search.choices.choice import Choice, can_take
from mcts_jax.search.choices.evaluation import Evaluator, Rollouts
from mcts_jax.search.choices.normalization import MaxMin, Normalization
from mcts_jax.search.choices.parallel import Parallelism, RelativeVirtualLoss
from mcts_jax.search.choices.selection import PUCT, Selection
from mcts_jax.search.per_root import for_lanes, with_checked_numbers
from mcts_jax.search.trees.tree import Tree

Commit = Literal["visits", "value", "solution"]
Ties = Literal["random", "first"]


class Algorithm(PyTree):
    """A tree search. Its numbers and network weights are traced: changing them compiles nothing.

    In `run_search` and `play_games`, each number of a choice may be an array [B], with an entry for
    each root.

    Attributes:
        selection: chooses an edge on the way down.
        normalization: scales the Q-values that selection sees.
        evaluator: gives a leaf its priors and its value.
        backup: carries that value to the root.
        parallelism: how many leaves are in flight on a tree, and how they keep apart.
        commit: which root action is played. "visits" is the most visited (for Gumbel, the winner of
            the halving), "value" the visited one of highest Q, and "solution" the first move of the
            best whole solution, or as "visits" while none is known.
        keep_tree: whether `play_games` carries the subtree on to the next move.
        max_depth: a descent stops here, and its node is evaluated again.
        new_nodes: how many nodes a simulation may add, or None for all until the game ends.
        transpositions: whether equal states share their statistics and children. Without a
            `state_id`, they must also lie equally deep.
        drop_duplicates: whether a move is left out if the tree already reaches its position with at
            least its score. Where moves commute, the search otherwise spends itself on their
            orders. It needs priors from a `LookAhead`. With "auto", it does so in the games that
            allow it: those for one player, without chance.
        add_best_solution: whether `play_games` puts the best solution so far into each tree, a node
            for each of its moves.
        restarts: how many more times `play_games` plays each game from its start, for the best.
        chance: how a game of chance is searched: `ClosedLoop` or `OpenLoop`.
        ties: which of equal edges is taken: a "random" one, or the "first" to be expanded, which is
            the lowest action (Seify 2020).
        restart_noise: the root's noise when there are restarts or stages, in which a search without
            rollouts would otherwise repeat its game. It is PUCT's `dirichlet_fraction` or Gumbel's
            `noise_scale`. If it is above 0, `solve` spends a budget of seconds on many games.
    """

    selection: Selection = PUCT()
    normalization: Normalization = MaxMin()
    evaluator: Evaluator = Rollouts()
    backup: Backup = Backup()
    parallelism: Parallelism = Parallelism()
    commit: Commit = static(default="visits")
    keep_tree: bool = static(default=False)
    max_depth: int | None = static(default=None)
    new_nodes: int | None = static(default=1)
    transpositions: bool = static(default=False)
    drop_duplicates: bool | Literal["auto"] = static(default=False)
    add_best_solution: bool = static(default=False)
    restarts: int = static(default=0)
    chance: Chance = ClosedLoop()
    ties: Ties = static(default="random")
    restart_noise: float = static(default=0.0)

    def __post_init__(self) -> None:
        for name, kinds in (("commit", get_args(Commit)), ("ties", get_args(Ties))):
            if getattr(self, name) not in kinds:
                raise ValueError(f"{name} must be one of {kinds}, not {getattr(self, name)!r}")
        require_range("max_depth", self.max_depth, 1)
        require_range("new_nodes", self.new_nodes, 1)
        if self.keep_tree and self.transpositions:
            raise ValueError("keep_tree cannot be combined with transpositions")
        require_range("restarts", self.restarts, 0)
        require_range("restart_noise", self.restart_noise, 0, 1)

    def node_value(self, tree: Tree, nodes: Int[Array, "... M"]) -> Float[Array, "... M"]:
        """The values that selection sees.

        Args:
            tree: B trees.
            nodes: [... M] node numbers, with the lanes of each tree side by side on the last axis.

        Returns:
            [... M] their values, as the evaluator and the backup mix them.
        """
        own = for_lanes(self, tree.batch_size, nodes.shape[-1])
        return own.backup.node_value(tree, nodes, own.evaluator.node_value(tree, nodes))

    def _tie_seed(self, seed: UInt[Array, ""], stream: noise.Stream) -> UInt[Array, ""] | None:
        return noise.fold_in(seed, stream) if self.ties == "random" else None

    @property
    def _choices(self) -> tuple[Choice, ...]:
        return self.selection, self.evaluator, self.backup

    @property
    def _statistics(self) -> dict[str, Any]:
        return {name: x for choice in self._choices for name, x in choice.statistics.items()}

    def with_leaves(self, leaves: int) -> "Algorithm":
        """The same search with another number of leaves in flight.

        Args:
            leaves: how many, on each tree.

        Returns:
            A copy. If it had no scheme to keep leaves apart, it has the usual one.
        """
        is_plain = type(self.parallelism) is Parallelism
        scheme = RelativeVirtualLoss() if is_plain else self.parallelism
        return self.replace(parallelism=scheme.replace(leaves=leaves))

    @property
    def expands_in_descent(self) -> bool:
        """Whether a simulation can go on past its first new node."""
        return self.new_nodes != 1 or self.transpositions

    @property
    def _reads_whole_arrays(self) -> bool:
        """Whether a method is handed trees, which must then hold plain arrays."""
        evaluator, backup = self.evaluator, self.backup
        methods = (evaluator.between_rounds, evaluator.node_value, backup.revise, backup.node_value)
        return not all(can_take(method, "rows") for method in methods)


def checked(
    env: Environment, algorithm: Algorithm, *, is_kept: bool, roots: int | None = None
) -> Algorithm:
    """The algorithm with its "auto" settled. Choices that have no meaning together are refused.

    If the number of `roots` is given, each may have numbers of its own.
    """
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"expected an Algorithm, such as algorithms.mcts(), not {algorithm!r}")
    if not isinstance(algorithm.chance, Chance):
        raise TypeError(f"chance must be ClosedLoop() or OpenLoop(), not {algorithm.chance!r}")
    if algorithm.restarts:
        algorithm = for_several_games(algorithm)
    algorithm = with_checked_numbers(algorithm, roots, algorithm.parallelism.trees, env.num_actions)
    algorithm.parallelism._check_selection(algorithm.selection)
    if algorithm.drop_duplicates == "auto":
        algorithm = algorithm.replace(drop_duplicates=environment.has_solutions(env))
    revisits, evaluator = algorithm.evaluator.revisits_nodes, type(algorithm.evaluator).__name__
    if algorithm.expands_in_descent and (algorithm.parallelism.descents > 1 or revisits):
        obstacle = evaluator if revisits else "several descents on one tree"
        raise ValueError(f"transpositions and new_nodes other than 1 exclude {obstacle}")
    if algorithm.drop_duplicates and algorithm.evaluator.look_ahead is None:
        raise ValueError("drop_duplicates needs an evaluator whose network is a LookAhead")
    if algorithm.transpositions and (algorithm.drop_duplicates or algorithm.add_best_solution):
        raise ValueError("transpositions exclude drop_duplicates and add_best_solution")
    for name in ("drop_duplicates", "add_best_solution", "restarts"):
        if getattr(algorithm, name):
            environment.require_solutions(env, name)
    for choice in algorithm._choices:
        choice.check_game(env)
    is_open_loop = environment.is_stochastic(env) and not algorithm.chance._knows_states
    if is_open_loop and (algorithm.transpositions or revisits or is_kept):
        obstacle = evaluator if revisits else "transpositions or a kept tree"
        raise ValueError(f"in open-loop search a node has no one state: it cannot have {obstacle}")
    return algorithm


def for_several_games(algorithm: Algorithm) -> Algorithm:
    """With its `restart_noise` at the root, so that the games differ."""
    if not algorithm.restart_noise:
        return algorithm
    noisy = algorithm.selection.with_root_noise(algorithm.restart_noise)
    if noisy is None:
        warn_unused("restart_noise", f"{type(algorithm.selection).__name__} has no root noise")
    return algorithm.replace(selection=noisy or algorithm.selection)


def fitted_to(env: Environment, algorithm: Algorithm) -> Algorithm:
    """A named algorithm, without what a game does not allow."""
    drops = bool(algorithm.drop_duplicates) and environment.has_solutions(env)
    return algorithm.replace(drop_duplicates=drops, backup=algorithm.backup.fitted_to(env))
