"""Makes a policy of any value network, by trying moves."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base import noise
from mcts_jax._base.argmax import argmax
from mcts_jax._base.pytree import PyTree, require_range, static
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import unshared
from mcts_jax.search.moves.network import Network, as_pytree
from mcts_jax.search.moves.successors import Successors, list_actions, try_actions
from mcts_jax.search.per_root import as_column
from mcts_jax.search.trees.tree import NO_ACTION

ROLLOUT_TEMPERATURE = 0.1  # at which a value guides rollouts; tuned on random SameGame boards
_TINY = float(jnp.finfo(jnp.float32).tiny)


class LookAhead(PyTree):
    """One step of look-ahead, which goes wherever a tree search takes a network.

    A move's Q is its reward plus the value of the position after it. A position's value is its
    highest Q, and its policy is a softmax over them. In a tree, a move has that Q until its first
    visit. The work grows with the moves tried, so finished games and illegal actions cost nothing.

    Attributes:
        network: a `Model`, or any network. Only its values are read.
        temperature: the temperature of the softmax, as a share of the range of the Q-values, so
            that the scale of rewards does not matter. 0 is greedy.
        keep: if given, only this many moves of highest Q are searched or played.
        candidates: if given, only this many moves are tried, drawn at random. Rollouts are then far
            quicker, and often no weaker.
        policy: draws the candidates: "uniform", or another of the `rollout_policies` of a game that
            has `sample_actions`.
    """

    network: Network
    temperature: float = 0.5
    keep: int | None = static(default=None)
    candidates: int | None = static(default=None)
    policy: str = static(default="uniform")

    def __post_init__(self) -> None:
        object.__setattr__(self, "network", as_pytree(self.network))
        require_range("temperature", self.temperature, 0)
        require_range("keep", self.keep, 1)
        require_range("candidates", self.candidates, 1)
        if self.candidates is None and self.policy != "uniform":
            raise ValueError(f"the policy {self.policy!r} needs a number of candidates to draw")


def as_player(network: Any) -> Any:
    """As `as_pytree`, but a model that was trained to draw the moves that it tries goes on so."""
    return getattr(network, "look_ahead", None) or as_pytree(network)


def moves_kept(look: LookAhead, env: Environment) -> int:
    return min(x for x in (look.keep, look.candidates, environment.max_legal_actions(env)) if x)


def judge_moves(
    look: LookAhead,
    env: Environment,
    states: States,
    live: Bool[Array, " M"],
    key: PRNGKeyArray,
    discount: Float[Array, ""] | float = 1.0,
    legal: Bool[Array, "M A"] | None = None,
    steps_left: Int[Array, " M"] | None = None,
) -> Successors:
    """The moves that `look` keeps, of the positions that are `live`. `legal` saves finding them."""
    actions = jnp.where(live[:, None], candidates(look, env, states, legal, key), NO_ACTION)
    imagined = _with_other_dice(env, states, key, 0)
    moves = try_actions(env, look.network, imagined, actions, discount).within(steps_left)
    count = moves_kept(look, env)
    return moves.best(count) if count < actions.shape[1] else moves


def position_value(
    look: LookAhead,
    env: Environment,
    states: States,
    moves: Successors,
    key: PRNGKeyArray,
    discount: Float[Array, ""] | float = 1.0,
    steps_left: Int[Array, " M"] | None = None,
) -> Float[Array, " M"]:
    """The highest Q. With chance that is also the luckiest, so its move is tried a second time."""
    if not environment.is_stochastic(env):
        return best_q(moves)
    action, imagined = moves.best(1).action, _with_other_dice(env, states, key, 1)
    return best_q(try_actions(env, look.network, imagined, action, discount).within(steps_left))


def _with_other_dice(env: Environment, states: States, key: PRNGKeyArray, throw: int) -> States:
    """Moves that are only tried must not show what the move that is then played will bring."""
    if not environment.is_stochastic(env):
        return states
    return batched.reseed_all(env, states, jax.random.fold_in(key, 2**30 + throw))


def candidates(
    look: LookAhead, env: Environment, states: States, legal: Array | None, key: PRNGKeyArray
) -> Int[Array, "M K"]:
    """The moves that `look` tries, and then NO_ACTION."""
    most = environment.max_legal_actions(env)
    is_drawn = look.candidates is not None and look.candidates < most
    if is_drawn and (environment.optional(env).sample_actions or look.policy != "uniform"):
        sample = environment.member(env, "sample_actions", f"the policy {look.policy!r}")
        return sample(unshared(states), key, policy=look.policy, count=look.candidates)
    legal = batched.legal_masks(env, states) if legal is None else legal
    if look.candidates is None or not is_drawn:
        actions = list_actions(legal, most)
        return _rotated(actions, key) if moves_kept(look, env) < most else actions
    tickets = jnp.where(legal, noise.uniform(noise.seed_from(key), legal.shape), 0)
    drawn, actions = jax.lax.top_k(tickets, look.candidates)
    return jnp.where(drawn > 0, actions, NO_ACTION)


def _rotated(actions: Int[Array, "M K"], key: PRNGKeyArray) -> Int[Array, "M K"]:
    """Each row from a random one of its actions on, so that of equal moves any may be kept."""
    count = (actions != NO_ACTION).sum(1, keepdims=True, dtype=jnp.int32)
    place = jnp.arange(actions.shape[1], dtype=jnp.int32)[None]
    source = place + (count * noise.uniform(noise.seed_from(key), count.shape)).astype(jnp.int32)
    source = jnp.where(source < count, source, source - count)
    return jnp.where(place < count, jnp.take_along_axis(actions, source, 1, mode="clip"), NO_ACTION)


def move_logits(moves: Successors, temperature: float) -> Float[Array, "M K"]:
    """0 for the best move, −1 / temperature for the worst, and −∞ for no move."""
    is_move = moves.action != NO_ACTION
    below = jnp.where(is_move, best_q(moves)[:, None] - moves.q, 0)
    share = below / jnp.maximum(below.max(1, keepdims=True), _TINY)
    divisor = jnp.maximum(as_column(temperature, len(share)), 1e-30)
    return jnp.where(is_move, -share / divisor, -jnp.inf)


def best_q(moves: Successors) -> Float[Array, " M"]:
    """0 where there is no move."""
    return jnp.where((moves.action != NO_ACTION).any(1), moves.q.max(1), 0)


def by_action(moves: Successors, values: Array, num_actions: int) -> Array:
    """[M A] from [M K], with zeros for the other actions."""
    table = jnp.zeros((len(values), num_actions), values.dtype)
    action = jnp.where(moves.action == NO_ACTION, num_actions, moves.action)
    return jax.vmap(lambda row, at, x: row.at[at].set(x, mode="drop"))(table, action, values)


def move_priors(moves: Successors, temperature: float, num_actions: int) -> Float[Array, "M A"]:
    weights = by_action(moves, jnp.exp(move_logits(moves, temperature)), num_actions)
    return weights / jnp.maximum(weights.sum(1, keepdims=True), _TINY)


def draw_move(moves: Successors, temperature: float, key: PRNGKeyArray) -> Int[Array, " M"]:
    """Samples a move from the softmax of the Q-values, and returns its index in `moves`."""
    gumbel = noise.gumbel(noise.seed_from(key), moves.q.shape)
    return argmax(move_logits(moves, temperature) + gumbel, axis=1)
