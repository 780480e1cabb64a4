"""Matches between two players of a two-player game."""

import functools
import math
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcts_jax import environment, play
from mcts_jax._base.pytree import ceil_div, require_range, while_loop
from mcts_jax.environment import Environment, batched
from mcts_jax.environment.conformance import prepare
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search import allocation, run
from mcts_jax.search.algorithm import Algorithm, checked
from mcts_jax.search.trees.tree import NO_ACTION

OPENING_MOVES = 2  # random ones, in the matches of the commands


class Player(NamedTuple):
    """One side of a match.

    Attributes:
        algorithm: its search.
        num_simulations: the simulations of each of its moves.
    """

    algorithm: Algorithm
    num_simulations: int


class Match(NamedTuple):
    """How the first of two players fared.

    Attributes:
        wins: games that it won.
        draws: games that neither won.
        losses: games that it lost.
    """

    wins: int
    draws: int
    losses: int

    @property
    def win_rate(self) -> float:
        """A draw counts as half a win."""
        return (self.wins + self.draws / 2) / sum(self)

    @property
    def elo(self) -> float:
        """The difference in rating that predicts `win_rate`."""
        return elo_difference(self.win_rate)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Wilson's interval for `win_rate`. Draws make it wider than it need be.

        Args:
            confidence: its level.

        Returns:
            Its lower and upper end.
        """
        rate, weight = self.win_rate, statistics.NormalDist().inv_cdf((1 + confidence) / 2) ** 2
        weight /= sum(self)
        spread = math.sqrt(weight * rate * (1 - rate) + weight**2 / 4)
        low, high = ((rate + weight / 2 + side * spread) / (1 + weight) for side in (-1, 1))
        return (0.0 if rate == 0 else low), (1.0 if rate == 1 else high)


def elo_difference(win_rate: float) -> float:
    if 0 < win_rate < 1:
        return 400 * math.log10(win_rate / (1 - win_rate))
    return math.copysign(math.inf, win_rate - 0.5)


def play_match(
    env: Environment,
    key: PRNGKeyArray,
    player: Player,
    opponent: Player,
    *,
    games: int,
    opening_moves: int = 0,
) -> Match:
    """Plays a match of a two-player game. Every search starts from an empty tree.

    Args:
        env: a game that has `player`.
        key: decides the positions, the openings and the searches' noise.
        player: the side whose result is counted.
        opponent: the other side.
        games: how many, rounded up to pairs in which each side starts once.
        opening_moves: random moves that a pair shares. Without them, players that draw no random
            numbers repeat one game.

    Returns:
        The wins, draws and losses of `player`.
    """
    game = prepare(env)
    environment.member(env, "player", "a match")
    require_range("games", games, 1)
    sides = (player, opponent)
    for side in sides:
        checked(env, side.algorithm, is_kept=False)
    capacities = tuple(allocation.game_capacity(env, *side, None) for side in sides)
    outcomes = _outcomes(game, key, sides, capacities, ceil_div(games, 2), opening_moves)
    return Match(*(int(each.sum()) for each in (outcomes > 0, outcomes == 0, outcomes < 0)))


@functools.partial(jax.jit, static_argnames=("capacities", "pairs"))
def _outcomes(
    game: TracedGame,
    key: PRNGKeyArray,
    sides: tuple[Player, Player],
    capacities: tuple[int, int],
    pairs: int,
    opening_moves: Int[Array, ""],
) -> Float[Array, " 2*pairs"]:
    """Games stand in two halves. Each side searches its own half, and then the halves swap."""
    env = game.env
    start_key, key = jax.random.split(key)
    states = batched.initial_states(env, start_key, pairs)
    half = play.new_games(env, states)

    def move(carry: tuple[Array, tuple]) -> tuple[Array, tuple]:
        number, halves = carry
        opening_key, *keys = jax.random.split(jax.random.fold_in(key, number), 3)
        moved = []
        for index, ((games, sign), side) in enumerate(zip(halves, sides, strict=True)):
            searched = run.run_search(
                env,
                games.states,
                keys[index],
                side.algorithm,
                num_simulations=side.num_simulations,
                max_nodes=capacities[index],
                steps_left=play.steps_left(env, games),
            )
            legal = batched.legal_masks(env, games.states)
            random = jax.random.categorical(opening_key, jnp.where(legal, 0, -jnp.inf))
            action = jnp.where(games.played.length < opening_moves, random, searched.action)
            # Where the other side moves twice in a row, this one waits.
            is_turn = games.sign * sign == (1, -1)[index]
            moved.append((play.make_moves(env, games, jnp.where(is_turn, action, NO_ACTION)), sign))
        return number + 1, tuple(reversed(moved))

    def unfinished(carry: tuple[Array, tuple]) -> Array:
        over = jnp.stack([games.finished for games, _ in carry[1]])
        return (carry[0] < 2 * env.max_steps) & ~over.all()

    start = (jnp.int32(0), ((half, jnp.float32(1)), (half, jnp.float32(-1))))
    _, halves = while_loop(unfinished, move, start)
    return jnp.concatenate([sign * games.played.score for games, sign in halves])
