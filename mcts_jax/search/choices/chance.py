"""Ways to tell the outcomes of a move apart, in a game of chance."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from mcts_jax import environment
from mcts_jax._base.hashing import StateHash, state_hash
from mcts_jax._base.pytree import PyTree, require_range, static
from mcts_jax.environment import Environment, States, batched


class Chance(PyTree):
    max_outcomes: int = static(default=64)

    _knows_states: ClassVar[bool]  # whether a node stands for one state

    def __post_init__(self) -> None:
        require_range("max_outcomes", self.max_outcomes, 1)

    def _outcome_id(self, env: Environment, states: States) -> StateHash:
        raise NotImplementedError

    def _widens(self, outcomes: Int[Array, " M"], draws: Int[Array, " M"]) -> Bool[Array, " M"]:
        return outcomes < self.max_outcomes


class ClosedLoop(Chance):
    """Each outcome of a move has a node, so that later moves can depend on what chance has shown.

    Outcomes are told apart by the game's `state_id`, or else by the state without its key. Where
    they are many, a move of N visits has at most widening · N ** exponent of them (progressive
    widening). A further one gives its reward, and the simulation goes on from
    a known one, in proportion to how often that has come up.

    Attributes:
        widening: how many outcomes a move may have at first.
        exponent: how quickly that number grows.
        max_outcomes: the most that a move ever has. Each costs every node four bytes.
    """

    widening: float = 2.0
    exponent: float = 0.5

    _knows_states: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("widening", self.widening, 1e-6)
        require_range("exponent", self.exponent, 0, 1)

    def _outcome_id(self, env: Environment, states: States) -> StateHash:
        return state_hash(batched.identities(env, states))

    def _widens(self, outcomes: Int[Array, " M"], draws: Int[Array, " M"]) -> Bool[Array, " M"]:
        allowed = self.widening * draws.astype(jnp.float32) ** self.exponent
        return (outcomes < allowed) & super()._widens(outcomes, draws)


class OpenLoop(Chance):
    """A node stands for a list of moves, played anew each time, whatever chance made of them.

    It sees of an outcome only which moves are legal and whose turn it is. So it values a plan that
    cannot react to anything else, but goes deeper where outcomes are many and matter little.

    Attributes:
        max_outcomes: the most sets of legal moves that a move has nodes for. A simulation that
            meets a further one is evaluated there.
    """

    _knows_states: ClassVar = False

    def _outcome_id(self, env: Environment, states: States) -> StateHash:
        player = environment.optional(env).player
        turn = batched.each(player, states) if player else None
        return state_hash((batched.legal_masks(env, states), turn))
