"""A two-player game between a person and a search."""

import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from mcts_jax import environment, play
from mcts_jax._base.pytree import take
from mcts_jax.environment import batched
from mcts_jax.match import Player
from mcts_jax.plotting.boards import action_label, playable_actions
from mcts_jax.plotting.canvas import Picture
from mcts_jax.search.run import run_search


class InteractiveGame:
    """You against a search, one move at a time. A notebook shows the board if the game has `draw`.

    Args:
        env: a game for two players.
        opponent: the search that you play against, and its simulations for each move.
        opponent_starts: whether it has the first move.
        key: decides the starting position and the search's noise. The default is key 0.
    """

    def __init__(
        self,
        env: Any,
        opponent: Player,
        *,
        opponent_starts: bool = False,
        key: PRNGKeyArray | None = None,
    ) -> None:
        environment.member(env, "player", "a game against a search")
        start_key, self._key = jax.random.split(jax.random.key(0) if key is None else key)
        self._env, self._opponent = env, opponent
        self._your_sign = -1 if opponent_starts else 1
        self._make_moves = jax.jit(lambda games, actions: play.make_moves(env, games, actions))
        self._games = play.new_games(env, batched.initial_states(env, start_key, 1))
        self._let_opponent_move()

    @property
    def state(self) -> Any:
        """The position, with no batch axis."""
        return take(self._games.states, 0)

    @property
    def actions(self) -> list[int]:
        """The moves of both sides so far."""
        played = take(self._games.played, 0)
        return played.actions[: played.length].tolist()

    @property
    def outcome(self) -> float | None:
        """Your score, which is above 0 if you won. It is None until the game is over."""
        if not self._games.finished[0]:
            return None
        return self._your_sign * float(self._games.played.score[0])

    def move(self, action: int) -> Self:
        """Plays your move, and then the opponent's answer.

        Args:
            action: its number. The built-in games show it on the board.

        Returns:
            This game, so that a notebook shows it.

        Raises:
            ValueError: if the move is illegal, or the game is over. Nothing is then changed.
        """
        if self.outcome is not None:
            raise ValueError("the game is over")
        playable = np.flatnonzero(playable_actions(self._env, self.state)).tolist()
        if operator.index(action) not in playable:
            raise ValueError(f"action {action} is illegal: choose from {playable}")
        self._games = self._make_moves(self._games, jnp.array([action], jnp.int32))
        self._let_opponent_move()
        return self

    def __repr__(self) -> str:
        if self.outcome == 0:
            return "a draw"
        if self.outcome is not None:
            return "you won" if self.outcome > 0 else "you lost"
        if not self.actions:
            return "your move"
        return f"your move, after {action_label(self._env, self.actions[-1])}"

    def _repr_png_(self) -> bytes | None:
        if not (draw := environment.optional(self._env).draw):
            return None
        figure = Picture(4, 4.3, repr(self))
        draw(figure.subplots(), self.state)
        return figure._repr_png_()

    def _let_opponent_move(self) -> None:
        """In some games a side moves several times in a row."""
        while self.outcome is None and self._games.sign[0] != self._your_sign:
            searched = run_search(
                self._env,
                self._games.states,
                jax.random.fold_in(self._key, len(self.actions)),
                self._opponent.algorithm,
                num_simulations=self._opponent.num_simulations,
                steps_left=play.steps_left(self._env, self._games),
            )
            self._games = self._make_moves(self._games, searched.action)
