"""The protocol that a game meets."""

from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._arrays import from_stored, to_stored
from mcts_jax._platforms import may_be_sharded
from mcts_jax._pytree import select, vary_together

State: TypeAlias = Any
"""One position of a game, as any pytree of arrays."""

States: TypeAlias = Any
"""Positions stacked along a leading batch axis."""


class Environment(Protocol):
    """A game, as pure functions of one position. Search batches them with `jax.vmap`.

    The object is a static argument of `jax.jit`, so it must be hashable: a frozen dataclass is
    best. Whatever varies between instances of a problem belongs in the state.

    A game may also have any of these members:

    - `observe(state)`:
      What a network sees: an array, or any pytree of them. Needed for networks and training.
    - `player(state) -> Int[""]`:
      Whose turn it is, 0 or 1. It marks a two-player zero-sum game, whose rewards go to the
      player who moved.
    - `num_players: int`:
      2, beside `player`. Without it, a few games are first played to see that there is no third.
    - `reseed(state, key) -> State`:
      The same position with new randomness. It marks a stochastic game, which keeps its key in
      its state.
    - `state_id(state) -> Int[...]`:
      Equal for positions that may share a node, as transpositions or as outcomes of chance. Without
      it, whole states are compared, apart from their keys.
    - `canonical_actions(state) -> Int["A"]`:
      For each action, the legal action that has the same effect, or `num_actions` if none has.
      A legal action's prior is then the sum over the actions that name it.
    - `max_legal_actions: int`:
      The most actions that are ever legal at once. It makes trees smaller.
    - `is_over(state) -> Bool[""]`:
      Whether no action is legal, if that is quicker to tell than `legal_actions`.
    - `leftover(state) -> Float[""]`:
      How far a finished game is from a perfect end. Training for beam search can charge for it,
      where a bonus for that end is too rare to learn from.
    - `rollout(states, key, *, policy, first_actions, max_steps)`:
      Batched playouts that are faster or better than stepping at random, for a one-player game.
      It returns `actions [B T]`, `rewards [B T]`, `lengths [B]` and the last states. `policy`
      is one of the names in the member `rollout_policies`, which includes "uniform".
    - `sample_actions(states, key, *, policy, count)`:
      A few legal actions `[B count]` of each position, and then −1 where it has no more, if that is
      quicker or better than drawing among `legal_actions`. `LookAhead` takes its candidates so.
    - `part_ids(state) -> Int["K"]`:
      A hash of each of some parts of a position, such as a board's regions. Beam search then
      prefers positions that have parts which no better one has.
    - `move_codes(state) -> Int["A"]`:
      A whole number for each action. NRPA learns one weight for all moves of equal code, so a code
      should tell what makes a move good wherever it comes. Illegal actions may have any.
    - `embed(game, state) -> State`:
      A position of a copy of this dataclass with a smaller `width` and `height` (or `size`), or
      fewer `colors`, as a position of this one. Training's curriculum needs it.
    - `observation: str`:
      As a field of a dataclass, it chooses among several kinds of `observe`. A model or a preset
      then sets it to the kind that its network reads.
    - `exploration: float`:
      PUCT's C for this game's plain search, which `solve` and `named_algorithm` use.
    - `shipped_model(method) -> str | None`:
      The name or path of the model that a method plays when it is given none.
    - `end_score(state) -> Float[""]`:
      What `solve` reports for a game that is over before its first move; otherwise 0.
    - `describe_action(action)`:
      A move as result files and pictures give it: any JSON value, from a Python int.
    - `draw(axes, state, *, action=None, values=None)`:
      Draws a position on Matplotlib axes, marking one `action` or showing `values [A]`. It may
      return the colour scale of the values.
    """

    def __hash__(self) -> int: ...

    @property
    def num_actions(self) -> int:
        """Actions are the integers from 0 up to this."""

    @property
    def max_steps(self) -> int:
        """A game ends after this many moves, if not before."""

    def init(self, key: PRNGKeyArray) -> State:
        """Deals a starting position.

        Args:
            key: decides which.

        Returns:
            Its state: any pytree of arrays.
        """

    def legal_actions(self, state: Any) -> Bool[Array, " A"]:
        """Says which actions may be played. The game is over when none may.

        Args:
            state: one position.

        Returns:
            [A] true for each legal action.
        """

    def step(self, state: Any, action: Int[Array, ""]) -> tuple[State, Float[Array, ""]]:
        """Plays a move.

        Args:
            state: one position.
            action: a legal action, as a scalar.

        Returns:
            The next state, with the same shapes and types, and the reward as a scalar.
        """


def has_two_players(env: Environment) -> bool:
    return hasattr(env, "player")


def is_stochastic(env: Environment) -> bool:
    return hasattr(env, "reseed")


def has_solutions(env: Environment) -> bool:
    """Whether a list of moves has one score, so that the best list is worth remembering."""
    return not has_two_players(env) and not is_stochastic(env)


def require_solutions(env: Environment, search: str) -> None:
    if not has_solutions(env):
        raise ValueError(f"{search} needs a game for one player, without chance")


def member(env: Environment, name: str, needed_by: str) -> Any:
    """An optional member of a game, which `needed_by` cannot do without."""
    if not hasattr(env, name):
        raise TypeError(f"{type(env).__name__} has no `{name}`, which {needed_by} needs")
    return getattr(env, name)


def initial_states(env: Environment, key: PRNGKeyArray, count: int) -> States:
    """Deals a batch of starting positions.

    Args:
        env: the game.
        key: decides which positions.
        count: B, how many.

    Returns:
        [B ...] their states.
    """
    return jax.vmap(env.init)(jax.random.split(key, count))


def legal_masks(env: Environment, states: States) -> Bool[Array, "B A"]:
    return jax.vmap(env.legal_actions)(states)


def max_legal_actions(env: Environment) -> int:
    return getattr(env, "max_legal_actions", env.num_actions)


def canonical_actions(env: Environment, states: States) -> Int[Array, "B A"] | None:
    return jax.vmap(env.canonical_actions)(states) if hasattr(env, "canonical_actions") else None


def rollout_policies(env: Environment) -> tuple[str, ...]:
    return getattr(env, "rollout_policies", ("uniform",))


def are_over(env: Environment, states: States) -> Bool[Array, " B"]:
    if hasattr(env, "is_over"):
        return jax.vmap(env.is_over)(states)
    return ~legal_masks(env, states).any(-1)


def step_all(
    env: Environment, states: States, actions: Int[Array, " B"], live: Bool[Array, " B"]
) -> tuple[States, Float[Array, " B"], Float[Array, " B"]]:
    """Next states, rewards, and signs: −1 where the turn passes to the opponent, else 1.

    Lanes that are not `live` repeat the move of one that is, so the game sees no illegal move.
    """
    return step_each(env, *with_stand_ins(live, (states, actions)))


def with_stand_ins(live: Bool[Array, " B"], batch: Any) -> Any:
    """A member that is `live` takes the place of all that are not."""
    # An argmax would make devices that share the batch gather their answers.
    lane = jnp.where(live, jnp.arange(len(live), dtype=jnp.int32), 0).max()
    return select(live, batch, jax.tree.map(lambda leaf: _one_of(leaf, lane), batch))


def step_each(
    env: Environment, states: States, actions: Int[Array, " B"]
) -> tuple[States, Float[Array, " B"], Float[Array, " B"]]:
    """`step_all`, where every move is legal."""
    actions = jnp.maximum(actions, 0).astype(jnp.int32)
    next_states, rewards = jax.vmap(env.step)(states, actions)
    signs = jnp.ones(actions.shape, jnp.float32)
    if has_two_players(env):
        player = jax.vmap(member(env, "player", "a two-player game"))
        signs = jnp.where(player(states) == player(next_states), signs, -signs)
    return next_states, rewards.astype(jnp.float32), signs


def step_if_any(
    env: Environment, states: States, actions: Int[Array, " B"], live: Bool[Array, " B"]
) -> tuple[States, Float[Array, " B"], Float[Array, " B"]]:
    """`step_all`, where there may be no live lane, and so no legal move to show the game."""
    zeros = jnp.zeros(len(live), jnp.float32)
    return jax.lax.cond(
        live.any(),
        lambda: vary_together(step_all(env, states, actions, live), live),
        lambda: vary_together((states, zeros, zeros), live),
    )


def _one_of(batch: Array, index: Int[Array, ""]) -> Array:
    """`batch[index][None]`. Devices that share the batch exchange only that member."""
    if not may_be_sharded(batch):
        return batch[index][None]
    stored = to_stored(batch)
    alone = select(jnp.arange(len(batch)) == index, stored, jnp.zeros_like(stored))
    return from_stored(alone.sum(0, dtype=stored.dtype, keepdims=True), batch)


def reseed_all(env: Environment, states: States, key: PRNGKeyArray) -> States:
    """Hides a stochastic game's real future from search; other games pass through."""
    if not is_stochastic(env):
        return states
    keys = jax.random.split(key, batch_size(states))
    return jax.vmap(member(env, "reseed", "a stochastic game"))(states, keys)


def identities(env: Environment, states: States) -> Any:
    """[B ...] arrays that are equal for positions that may share a node."""
    if hasattr(env, "state_id"):
        return jax.vmap(env.state_id)(states)
    if hasattr(env, "reseed"):
        states = jax.vmap(env.reseed, (0, None))(states, jax.random.key(0))
    return jax.tree.map(to_stored, states)


def batch_size(states: States) -> int:
    return jax.tree.leaves(states)[0].shape[0]
