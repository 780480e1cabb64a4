"""Ways to give a leaf its priors and its value."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._pytree import PyTree, require_range, static
from mcts_jax.environment import Environment, States
from mcts_jax.search import noise
from mcts_jax.search.argmax import argmax
from mcts_jax.search.backup import Backup
from mcts_jax.search.look_ahead import LookAhead, best_q, judge_moves, move_priors
from mcts_jax.search.network import Network, apply, as_pytree, legal_priors
from mcts_jax.search.rollout import Playout, play_out, playout_return
from mcts_jax.search.storage import read
from mcts_jax.search.successors import Successors
from mcts_jax.search.tree import Tree


class Evaluation(NamedTuple):
    """What an evaluator says of M leaves, in a game of A actions.

    Attributes:
        priors: [M A] summing to 1 over the legal actions.
        value: [M] the rewards still to come, for the player to move.
        playout: the rollouts that gave the values, if any did. The best solution may use them.
    """

    priors: Float[Array, "M A"]
    value: Float[Array, " M"]
    playout: Playout | None = None


class Evaluator(PyTree):
    """Gives leaves their priors and values. Subclass this and write `__call__` to make your own.

    The other members serve an evaluator that returns to nodes which it has evaluated.

    Attributes:
        statistics: the name and dtype of each array that it keeps in `Tree.statistics`. They start
            as zeros.
        revisits_nodes: whether `between_rounds` reads the states of old nodes.
    """

    statistics: ClassVar[dict[str, Any]] = {}
    revisits_nodes: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, field in list(vars(self).items()):
            object.__setattr__(self, name, as_pytree(field))

    def __call__(
        self,
        env: Environment,
        states: States,
        legal: Bool[Array, "M A"],
        key: PRNGKeyArray,
        backup: Backup,
    ) -> Evaluation:
        """Evaluates M leaves at once.

        With a further argument named `steps_left`, it is also told the moves [M] that remain until
        the game's `max_steps`.

        Args:
            env: the game.
            states: [M ...] the leaves. Some may be terminal, and what is said of those is ignored.
            legal: [M A] their legal actions.
            key: one key for all of them.
            backup: the search's own, by which a rollout's rewards make a return.

        Returns:
            Their priors and values.
        """
        raise NotImplementedError

    @property
    def look_ahead(self) -> LookAhead | None:
        """What gives the priors, if that is a `LookAhead`. Trees then keep its Q-values."""
        return None

    def refine_root(
        self,
        env: Environment,
        tree: Tree,
        states: States,
        priors: Float[Array, "B A"],
        backup: Backup,
    ) -> tuple[Tree, Float[Array, "B A"]]:
        """Any further work on the roots, before the first simulation.

        Args:
            env: the game.
            tree: B trees, empty or kept.
            states: [B ...] the roots.
            priors: [B A] what `__call__` gave them.
            backup: the search's own.

        Returns:
            The trees, and the priors [B A] to search with.
        """
        return tree, priors

    def between_rounds(
        self,
        env: Environment,
        tree: Tree,
        simulations: tuple[Int[Array, ""], Int[Array, ""]],
        on_new_priors: Callable[[Tree, Int[Array, " B"], Bool[Array, " B"]], Tree],
        backup: Backup,
    ) -> Tree:
        """Any further work on the trees, after each round of simulations.

        Args:
            env: the game.
            tree: B trees.
            simulations: how many were done before this round, and after it.
            on_new_priors: to be called with the trees, a node of each [B], and a mask [B] of those
                whose priors were changed. It returns the trees.
            backup: the search's own.

        Returns:
            The trees.
        """
        return tree

    def node_value(self, tree: Tree, nodes: Int[Array, "... M"]) -> Float[Array, "... M"]:
        """The values that selection sees.

        Args:
            tree: B trees.
            nodes: [... M] node numbers, with the lanes of each tree side by side on the last axis.

        Returns:
            [... M] by default, their `Tree.value`.
        """
        return read(tree.value, nodes)


class JudgedMoves(NamedTuple):
    """An `Evaluation` that looked ahead. Only its `moves` are then searched."""

    priors: Float[Array, "M A"]
    value: Float[Array, " M"]
    playout: Playout | None
    moves: Successors


def predict(
    network: Network | LookAhead,
    env: Environment,
    states: States,
    legal: Bool[Array, "M A"],
    key: PRNGKeyArray,
    backup: Backup,
) -> Any:
    """An `Evaluation`, or `JudgedMoves`."""
    if isinstance(network, LookAhead):
        moves = judge_moves(network, env, states, legal.any(-1), key, backup.discount, legal)
        priors = move_priors(moves, network.temperature, env.num_actions)
        return JudgedMoves(priors, best_q(moves), None, moves)
    return predict_directly(network, env, states, legal)


def predict_directly(
    network: Network, env: Environment, states: States, legal: Bool[Array, "M A"]
) -> Evaluation:
    logits, value = apply(network, env, states)
    return Evaluation(legal_priors(env, states, logits, legal), value)


class ValueNetwork(Evaluator):
    """Priors and value from one network.

    Attributes:
        network: a `Model`, any network, or a `LookAhead`.
    """

    network: Network | LookAhead

    @property
    def look_ahead(self) -> LookAhead | None:
        return self.network if isinstance(self.network, LookAhead) else None

    def __call__(
        self, env: Environment, states: States, legal: Array, key: PRNGKeyArray, backup: Backup
    ) -> Evaluation:
        return predict(self.network, env, states, legal, key, backup)


class Rollouts(Evaluator):
    """The value of one game played to its end.

    Attributes:
        policy: "uniform", or another of the game's `rollout_policies`.
        guide: a network or `LookAhead` whose policy is sampled instead of `policy`.
        network: a network or `LookAhead` that gives the priors, which are otherwise uniform. The
            rollout starts with its most probable move.
        value_weight: if given, the share of `network`'s value at the leaf in the result.
        max_steps: cuts rollouts short. `network`'s value, or else 0, stands for the rest.
    """

    policy: str = static(default="uniform")
    guide: Network | LookAhead | None = None
    network: Network | LookAhead | None = None
    value_weight: float | None = None
    max_steps: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("value_weight", self.value_weight, 0, 1)
        require_range("max_steps", self.max_steps, 1)
        if isinstance(self.value_weight, int | float) and self.network is None:
            raise ValueError("value_weight needs a network")

    @property
    def look_ahead(self) -> LookAhead | None:
        return self.network if isinstance(self.network, LookAhead) else None

    def __call__(
        self,
        env: Environment,
        states: States,
        legal: Array,
        key: PRNGKeyArray,
        backup: Backup,
        steps_left: Int[Array, " M"] | None = None,
    ) -> Evaluation:
        network, guide = self.network, self.guide
        no_value = jnp.zeros(len(legal), jnp.float32)
        leaf: Any
        if network is None:
            leaf = Evaluation(legal_priors(env, states, None, legal), no_value)
            first_actions = None
        else:
            leaf = predict(network, env, states, legal, jax.random.fold_in(key, 1), backup)
            preference = jnp.where(legal, jnp.nan_to_num(leaf.priors), -1)
            first_actions = argmax(preference, -1, ~noise.seed_from(key))

        max_steps = min(self.max_steps or env.max_steps, env.max_steps)

        def follow_guide(states: States, legal: Array) -> Array:
            return predict(guide, env, states, legal, key, backup).priors  # type: ignore[arg-type]

        policy = self.policy if guide is None else follow_guide
        playout = play_out(
            env,
            states,
            legal,
            key,
            policy=guide if isinstance(guide, LookAhead) else policy,
            first_actions=first_actions,
            max_steps=max_steps,
        )
        playout = playout if steps_left is None else playout.within(steps_left)
        last_value = no_value
        if network is not None and max_steps < env.max_steps:
            valuer = network.network if isinstance(network, LookAhead) else network
            last_value = apply(valuer, env, playout.last_states)[1]
        value = playout_return(playout, last_value, backup)
        if self.value_weight is not None:
            value += self.value_weight * (leaf.value - value)
        return leaf._replace(value=value, playout=playout)
