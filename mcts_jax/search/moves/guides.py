"""A network or a `LookAhead`, as the searches use either."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base import noise
from mcts_jax._base.platforms import cpu_or_accelerator, may_be_sharded
from mcts_jax._base.pytree import ceil_div, count_loop, most_of_any_lane
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import take_states
from mcts_jax.search.moves import look_ahead as looks
from mcts_jax.search.moves.look_ahead import LookAhead
from mcts_jax.search.moves.network import Network, apply, as_pytree, legal_priors
from mcts_jax.search.moves.rollout import Moment, Playout, draw_legal, play_out, step_through
from mcts_jax.search.moves.successors import Successors, list_actions

_POSITIONS_A_CALL = 32  # whose activations also stay in a core's cache
_COSTLY_WIDTH = 512  # numbers for one position; a narrower network is quicker on a whole batch


class Evaluation(NamedTuple):
    """What an evaluator says of M leaves, in a game of A actions.

    Attributes:
        priors: [M A] probabilities that sum to 1 over the legal actions.
        value: [M] the rewards still to come, for the player to move.
        playout: the rollouts that gave the values, if any did. The best solution may use them.
    """

    priors: Float[Array, "M A"]
    value: Float[Array, " M"]
    playout: Playout | None = None


class JudgedMoves(NamedTuple):
    """An `Evaluation` that looked ahead. Only its `moves` are then searched."""

    priors: Float[Array, "M A"]
    value: Float[Array, " M"]
    playout: Playout | None
    moves: Successors


@dataclasses.dataclass(frozen=True)
class Guide:
    """Asks a network about each position itself. Without one, priors are uniform and values 0."""

    network: Network | None
    look_ahead: LookAhead | None = None

    @property
    def draws_moves(self) -> bool:
        """Whether it tries only some moves, which are drawn at random."""
        return self.look_ahead is not None and self.look_ahead.candidates is not None

    def predict(
        self,
        env: Environment,
        states: States,
        legal: Bool[Array, "M A"],
        key: PRNGKeyArray | None = None,
        discount: Float[Array, ""] | float = 1.0,
        steps_left: Int[Array, " M"] | None = None,
    ) -> Any:
        """An `Evaluation`, or `JudgedMoves`."""
        logits, value = None, jnp.zeros(len(legal), jnp.float32)
        if self.network is not None:
            logits, value = _apply_to_images(self.network, env, states, legal.any(-1))
        return Evaluation(legal_priors(env, states, logits, legal, self.network), value)

    def moves_kept(self, env: Environment) -> int:
        return environment.max_legal_actions(env)

    def candidates(self, env: Environment, states: States, key: PRNGKeyArray) -> Int[Array, "M K"]:
        """The moves to try, and then NO_ACTION."""
        return list_actions(batched.legal_masks(env, states), self.moves_kept(env))

    def draw_move(self, env: Environment, now: Moment, key: PRNGKeyArray) -> Int[Array, " M"]:
        """The next action of each playout, drawn from the policy."""
        priors = self.predict(env, now.states, now.legal).priors
        return draw_legal(now, noise.seed_from(key), priors)


class _LookingAhead(Guide):
    """Asks the network about the positions that a position's moves lead to."""

    look_ahead: LookAhead

    def predict(
        self,
        env: Environment,
        states: States,
        legal: Array,
        key: Any = None,
        discount: Any = 1.0,
        steps_left: Array | None = None,
    ) -> JudgedMoves:
        look, live = self.look_ahead, legal.any(-1)
        moves = looks.judge_moves(look, env, states, live, key, discount, legal, steps_left)
        priors = looks.move_priors(moves, look.temperature, env.num_actions)
        value = looks.position_value(look, env, states, moves, key, discount, steps_left)
        return JudgedMoves(priors, value, None, moves)

    def moves_kept(self, env: Environment) -> int:
        return looks.moves_kept(self.look_ahead, env)

    def candidates(self, env: Environment, states: States, key: PRNGKeyArray) -> Int[Array, "M K"]:
        return looks.candidates(self.look_ahead, env, states, None, key)

    def draw_move(self, env: Environment, now: Moment, key: PRNGKeyArray) -> Int[Array, " M"]:
        candidates_key, draw_key = jax.random.split(jax.random.fold_in(key, now.step))
        moves = looks.judge_moves(
            self.look_ahead, env, now.states, now.live, candidates_key, steps_left=now.steps_left
        )
        return moves.action_at(looks.draw_move(moves, self.look_ahead.temperature, draw_key))


def guide_of(network: Network | LookAhead | None) -> Guide:
    if isinstance(network, LookAhead):
        return _LookingAhead(network.network, network)
    return Guide(network)


def roll_out(
    env: Environment,
    states: States,
    legal: Bool[Array, "M A"],
    key: PRNGKeyArray,
    *,
    guide: Guide,
    policy: str,
    first_actions: Int[Array, " M"] | None = None,
    max_steps: int,
    steps_left: Int[Array, " M"],
) -> Playout:
    """Playouts that follow the guide's network if it has one, and else the game's `policy`."""

    def choose(now: Moment, _: None) -> tuple[Int[Array, " M"], None]:
        return guide.draw_move(env, now, key), None

    if guide.network is None:
        return play_out(env, states, legal, key, policy, first_actions, max_steps, steps_left)
    reads_legal = guide.look_ahead is None
    return step_through(
        env,
        states,
        legal,
        choose,
        first_actions,
        max_steps,
        steps_left,
        key=key,
        reads_legal=reads_legal,
    )


def _apply_to_images(
    network: Network, env: Environment, states: States, wanted: Bool[Array, " M"]
) -> tuple[Float[Array, "M A"] | None, Float[Array, " M"]]:
    """`apply_where`, through `random_symmetry` if the network asks for that.

    A lane keeps its symmetry from move to move, so that one game is played in one image.
    """
    random_symmetry = environment.optional(env).random_symmetry
    if not (random_symmetry and getattr(as_pytree(network), "sees_images", False)):
        return apply_where(network, env, states, wanted)
    keys = jax.random.split(jax.random.key(0), len(wanted))
    images, sources = batched.each(random_symmetry, states, keys)
    logits, value = apply_where(network, env, images, wanted)
    if logits is not None:
        logits = jax.vmap(lambda row, source: row.at[source].set(row))(logits, sources)
    return logits, value


def apply_where(
    network: Network, env: Environment, states: States, wanted: Bool[Array, " M"]
) -> tuple[Float[Array, "M A"] | None, Float[Array, " M"]]:
    """`apply`, whose answers mean nothing for the positions that are not `wanted`.

    A CPU pays for each position, so it leaves those out. An accelerator gets the whole batch.
    """
    lanes = len(wanted)

    def on_all() -> Any:
        return apply(network, env, states)

    def on_some(chosen: Array) -> Any:
        return apply(network, env, take_states(env, states, chosen))

    def on_wanted() -> Any:
        call = jax.jit(on_some, inline=True)  # so that it is traced once
        traced = call.trace(jnp.zeros(_POSITIONS_A_CALL, jnp.int32))
        if _widest(traced.jaxpr.jaxpr) < _COSTLY_WIDTH * _POSITIONS_A_CALL:
            return on_all()
        room = ceil_div(lanes, _POSITIONS_A_CALL) * _POSITIONS_A_CALL
        (listed,) = jnp.nonzero(wanted, size=room, fill_value=lanes)

        def answer_some(number: Array, answers: Any) -> Any:
            chosen = listed.astype(jnp.int32).reshape(-1, _POSITIONS_A_CALL)[number]
            new = call(jnp.where(chosen < lanes, chosen, chosen[0]))
            return jax.tree.map(lambda x, y: x.at[chosen].set(y, mode="drop"), answers, new)

        blank = jax.tree.map(lambda x: jnp.zeros((lanes, *x.shape[1:]), x.dtype), traced.out_info)
        calls = most_of_any_lane(ceil_div(wanted.sum(dtype=jnp.int32), _POSITIONS_A_CALL))
        return count_loop(calls, answer_some, blank, like=(states, network))

    if lanes < _POSITIONS_A_CALL or may_be_sharded(wanted):
        return on_all()
    return cpu_or_accelerator(on_wanted, on_all)


def _widest(program: Any) -> int:
    """The size of the largest array of a batch that a program makes."""
    shapes = (getattr(x.aval, "shape", ()) for step in program.eqns for x in step.outvars)
    return max((math.prod(x) for x in shapes if _POSITIONS_A_CALL in x), default=0)
