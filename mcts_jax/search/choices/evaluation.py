"""Ways to give a leaf its priors and its value."""

import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base import noise
from mcts_jax._base.argmax import argmax
from mcts_jax._base.platforms import by_platform
from mcts_jax._base.pytree import ceil_div, count_loop, most_of_any_lane, require_range, static
from mcts_jax.environment import Environment, States, batched
from mcts_jax.search.choices.backup import Backup
from mcts_jax.search.choices.choice import Choice, declares
from mcts_jax.search.moves.guides import Evaluation, guide_of, roll_out
from mcts_jax.search.moves.look_ahead import LookAhead
from mcts_jax.search.moves.network import Network, apply, as_pytree
from mcts_jax.search.moves.rollout import Playout
from mcts_jax.search.trees.means import bounded
from mcts_jax.search.trees.storage import read
from mcts_jax.search.trees.tree import Tree

_GPU_STRIDE, _FEW_STRIDES = 32, 16  # a stride of a playout's steps is one kernel


class Evaluator(Choice):
    """Gives leaves their priors and values. Subclass this and write `__call__` to make your own.

    The other members serve an evaluator that returns to nodes which it has evaluated. A method
    that `declares` it is given more, such as the moves that remain or a random key.

    Attributes:
        revisits_nodes: whether `between_rounds` reads the states of old nodes.
    """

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

    @declares("rows")
    def between_rounds(
        self,
        env: Environment,
        tree: Tree,
        simulations: tuple[Int[Array, ""], Int[Array, "*B"]],
        on_new_priors: Callable[[Tree, Int[Array, " B"], Bool[Array, " B"]], Tree],
        backup: Backup,
    ) -> Tree:
        """Any further work on the trees, after each round of simulations.

        Args:
            env: the game.
            tree: B trees.
            simulations: how many were done before this round, and after it. The second is [B] if
                each root has its own number of simulations.
            on_new_priors: to be called with the trees, a node of each [B], and a mask [B] of those
                whose priors were changed. It returns the trees.
            backup: the search's own.

        Returns:
            The trees.
        """
        return tree

    @declares("rows")
    def node_value(self, tree: Tree, nodes: Int[Array, "... M"]) -> Float[Array, "... M"]:
        """The values that selection sees.

        Args:
            tree: B trees.
            nodes: [... M] node numbers, with the lanes of each tree side by side on the last axis.

        Returns:
            [... M] by default, their `Tree.value`.
        """
        return read(tree.value, nodes)

    def end_value(self, env: Environment, states: States) -> Float[Array, " M"] | None:
        """What finished games are worth beside the others' values, if that is not 0."""
        return None


def value_of_leftovers(
    env: Environment, states: States, cost: float | None
) -> Float[Array, " M"] | None:
    return None if cost is None else -cost * batched.leftovers(env, states)


class ValueNetwork(Evaluator):
    """Priors and value from one network.

    Attributes:
        network: a `Model`, any network, or a `LookAhead`.
        leftover_cost: what the network was trained to lose for each unit of the game's `leftover`.
            Finished games then lose it too, or the search would prefer them to better positions.
            The scores of solutions are the game's own.
    """

    network: Network | LookAhead
    leftover_cost: float | None = None

    def end_value(self, env: Environment, states: States) -> Float[Array, " M"] | None:
        return value_of_leftovers(env, states, self.leftover_cost)

    @property
    def look_ahead(self) -> LookAhead | None:
        return guide_of(self.network).look_ahead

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
        return guide_of(self.network).predict(env, states, legal, key, backup.discount, steps_left)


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
        return guide_of(self.network).look_ahead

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
        if steps_left is None:
            steps_left = jnp.full(len(legal), env.max_steps, jnp.int32)
        judge, judge_key = guide_of(self.network), jax.random.fold_in(key, 1)
        leaf = judge.predict(env, states, legal, judge_key, backup.discount, steps_left)
        first_actions = None
        if judge.network is not None:
            preference = jnp.where(legal, jnp.nan_to_num(leaf.priors), -1)
            first_actions = argmax(preference, -1, ~noise.seed_from(key))

        max_steps = min(self.max_steps or env.max_steps, env.max_steps)
        playout = roll_out(
            env,
            states,
            legal,
            key,
            guide=guide_of(self.guide),
            policy=self.policy,
            first_actions=first_actions,
            max_steps=max_steps,
            steps_left=steps_left,
        )
        last_value = jnp.zeros(len(legal), jnp.float32)
        if judge.network is not None and max_steps < env.max_steps:
            last_value = apply(judge.network, env, playout.last_states)[1]
        value = playout_return(playout, last_value, backup)
        if self.value_weight is not None:
            value += self.value_weight * (leaf.value - value)
        return leaf._replace(value=value, playout=playout)


def playout_return(
    playout: Playout, last_value: Float[Array, " M"], backup: Backup
) -> Float[Array, " M"]:
    """The target for a playout's first state, by the same recursion as in the tree."""
    last_value, (_, max_steps) = jnp.where(playout.finished, 0, last_value), playout.rewards.shape

    @functools.partial(jax.jit, inline=True)  # so that it is traced once
    def step_back(step: Array, target: Array) -> Array:
        reward, sign = (
            jax.lax.dynamic_index_in_dim(field, step, 1, keepdims=False)
            for field in (playout.rewards, playout.signs)
        )
        ahead = backup.look_ahead(backup.value_outside_tree(), target)
        ahead = jnp.where(step == playout.length - 1, target, ahead)
        earlier = bounded(reward) + backup.discount * sign * ahead
        return jnp.where(step < playout.length, earlier, target).astype(jnp.float32)

    def in_strides(steps: int) -> Float[Array, " M"]:
        # A GPU waits for the host at each turn of a loop, unless their number is known.
        takes_all = steps > 1 and max_steps <= _FEW_STRIDES * steps
        strides = ceil_div(max_steps if takes_all else most_of_any_lane(playout.length), steps)

        def stride(done: Array, target: Array) -> Array:
            for step in reversed(range(steps)):
                target = step_back((strides - 1 - done) * steps + step, target)
            return target

        return count_loop(strides, stride, last_value)

    return by_platform(in_strides, cpu=1, gpu=min(max_steps, _GPU_STRIDE), tpu=1)
