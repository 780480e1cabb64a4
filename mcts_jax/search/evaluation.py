"""Ways to give a leaf its priors and its value."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._pytree import PyTree, require_range, static
from mcts_jax.environment import Environment, States
from mcts_jax.search.backup import Backup
from mcts_jax.search.network import Network, apply, as_pytree, legal_priors
from mcts_jax.search.rollout import Playout, play_out, playout_return
from mcts_jax.search.tree import Tree, read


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

    def refine_root(
        self, env: Environment, tree: Tree, states: States, priors: Float[Array, "B A"]
    ) -> tuple[Tree, Float[Array, "B A"]]:
        """Any further work on the roots, before the first simulation.

        Args:
            env: the game.
            tree: B trees, empty or kept.
            states: [B ...] the roots.
            priors: [B A] what `__call__` gave them.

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
    ) -> Tree:
        """Any further work on the trees, after each round of simulations.

        Args:
            env: the game.
            tree: B trees.
            simulations: how many were done before this round, and after it.
            on_new_priors: to be called with the trees, a node of each [B], and a mask [B] of those
                whose priors were changed. It returns the trees.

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


def predict(
    network: Network, env: Environment, states: States, legal: Bool[Array, "M A"]
) -> Evaluation:
    logits, value = apply(network, env, states)
    return Evaluation(legal_priors(env, states, logits, legal), value)


class ValueNetwork(Evaluator):
    """Priors and value from one network.

    Attributes:
        network: a `Model`, or any network.
    """

    network: Network

    def __call__(
        self, env: Environment, states: States, legal: Array, key: PRNGKeyArray, backup: Backup
    ) -> Evaluation:
        return predict(self.network, env, states, legal)


class Rollouts(Evaluator):
    """The value of one game played to its end.

    Attributes:
        policy: "uniform", or another of the game's `rollout_policies`.
        guide: a network whose policy is sampled instead of `policy`.
        network: gives the priors, which are otherwise uniform. The rollout starts with its
            most probable move.
        value_weight: if given, the share of `network`'s value at the leaf in the result.
        max_steps: cuts rollouts short. `network`'s value, or else 0, stands for the rest.
    """

    policy: str = static(default="uniform")
    guide: Network | None = None
    network: Network | None = None
    value_weight: float | None = None
    max_steps: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("value_weight", self.value_weight, 0, 1)
        require_range("max_steps", self.max_steps, 1)
        if isinstance(self.value_weight, int | float) and self.network is None:
            raise ValueError("value_weight needs a network")

    def __call__(
        self, env: Environment, states: States, legal: Array, key: PRNGKeyArray, backup: Backup
    ) -> Evaluation:
        network, guide = self.network, self.guide
        no_value = jnp.zeros(len(legal), jnp.float32)
        if network is None:
            leaf = Evaluation(legal_priors(env, states, None, legal), no_value)
            first_actions = None
        else:
            leaf = predict(network, env, states, legal)
            preference = jnp.where(legal, jnp.nan_to_num(leaf.priors), -1)
            first_actions = jnp.argmax(preference, axis=-1).astype(jnp.int32)

        max_steps = min(self.max_steps or env.max_steps, env.max_steps)
        playout = play_out(
            env,
            states,
            legal,
            key,
            policy=self.policy if guide is None else lambda *at: predict(guide, env, *at).priors,
            first_actions=first_actions,
            max_steps=max_steps,
        )
        last_value = no_value
        if network is not None and max_steps < env.max_steps:
            last_value = predict(network, env, playout.last_states, legal).value
        value = playout_return(playout, last_value, backup)
        if self.value_weight is not None:
            value += self.value_weight * (leaf.value - value)
        return Evaluation(leaf.priors, value, playout)
