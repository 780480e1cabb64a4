"""Games from pgx: board games for two players, and MinAtar and 2048 for one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from mcts_jax._base.arrays import default_key_data, key_like
from mcts_jax.environment.dataflow import inputs_of_draws

__all__ = ["PgxGame"]

_DEFAULT_MAX_STEPS = 1000
_LONGEST_GAMES = {
    "animal_shogi": 256,
    "chess": 512,
    "connect_four": 42,
    "gardner_chess": 256,
    "minatar-freeway": 2501,
    "othello": 122,  # 60 discs, each after at most one pass, and two passes to end
    "shogi": 512,
    "tic_tac_toe": 9,
}
_CARD_GAMES = ("bridge_bidding", "kuhn_poker", "leduc_holdem", "sparrow_mahjong")


class PgxState(NamedTuple):
    game: Any
    """pgx's own state, without its observation."""
    first_player: Int[Array, ""]
    """pgx draws at random which of its player ids starts."""
    steps: Int[Array, ""]
    key: UInt32[Array, " _"] | None
    """Raw key data, so that every leaf is a plain array. None if the game has no chance."""


@dataclass(frozen=True, init=False)
class PgxGame:
    """A pgx game that meets the `Environment` protocol, such as `PgxGame("hex", size=5)`.

    Args:
        game: a pgx id, or a `pgx.Env`. Games made from equal ids and options are equal, and share
            compiled code; an instance is equal only to itself.
        max_steps: the game ends after this many moves, with no further reward. The default is the
            longest game that the rules allow, or 1,000 where they set no limit.
        **options: arguments for the class of the game that the id names.
    """

    game: Any
    options: tuple[tuple[str, Any], ...]
    max_steps: int
    _env: ClassVar[Any]  # of each instance, but no field, since the others say what it is

    def __init__(self, game: Any, *, max_steps: int | None = None, **options: Any) -> None:
        env = _make(game, options)
        if env.id in _CARD_GAMES:
            raise ValueError(f"{env.id} has hidden cards, which search would read from the state")
        if env.num_players > 2:
            raise ValueError(f"{env.id} has {env.num_players} players; search handles one or two")
        if max_steps is not None and max_steps < 1:
            raise ValueError(f"max_steps must be at least 1, not {max_steps}")
        vars(self).update(  # the class is frozen
            game=game,
            options=tuple(sorted(options.items())),
            max_steps=max_steps or _longest_game(env),
            _env=env,
        )

    @property
    def num_actions(self) -> int:
        return self._shapes.legal_action_mask.shape[0]

    def init(self, key: PRNGKeyArray) -> PgxState:
        start_key, chance_key = jax.random.split(key)
        game = _start(self._env, start_key)
        return PgxState(
            game=self._stored(game),
            first_player=jnp.asarray(game.current_player, jnp.int32),
            steps=jnp.zeros((), jnp.int32),
            key=key_like(chance_key, default_key_data()) if self._has_chance else None,
        )

    def legal_actions(self, state: PgxState) -> Bool[Array, " A"]:
        # pgx marks every action legal once a game is over.
        is_over = state.game.terminated | state.game.truncated | (state.steps >= self.max_steps)
        return state.game.legal_action_mask & ~is_over

    def step(self, state: PgxState, action: Int[Array, ""]) -> tuple[PgxState, Float[Array, ""]]:
        key, step_key = (None, None) if state.key is None else jax.random.split(state.key)
        # pgx wants a whole state. Nothing reads this observation, so the compiler removes it.
        game = state.game.replace(observation=self._env.observe(state.game))
        game = self._env.step(game, jnp.asarray(action, jnp.int32), step_key)
        reward = game.rewards[state.game.current_player].astype(jnp.float32)
        return PgxState(self._stored(game), state.first_player, state.steps + 1, key), reward

    def observe(self, state: PgxState) -> Float[Array, "..."]:
        return self._env.observe(state.game).astype(jnp.float32)

    @property
    def num_players(self) -> int:
        return self._env.num_players

    # An AttributeError says that a game lacks one of the next two.

    @property
    def player(self) -> Callable[[PgxState], Int[Array, ""]]:
        if self._env.num_players != 2:
            raise AttributeError(f"{self._env.id} has one player, and so no `player`")
        return _player

    @property
    def reseed(self) -> Callable[[PgxState, PRNGKeyArray], PgxState]:
        if not self._has_chance:
            raise AttributeError(f"{self._env.id} has no chance, and so no `reseed`")
        return _reseed

    @cached_property
    def _traced_move(self) -> tuple[Any, Any]:
        """The program of a move, and the shapes of the state after it."""
        key = default_key_data()
        start = jax.eval_shape(lambda key: _start(self._env, key), key)
        action = jax.ShapeDtypeStruct((), jnp.int32)
        return jax.make_jaxpr(self._env.step, return_shape=True)(start, action, key)

    @cached_property
    def _has_chance(self) -> bool:
        """pgx does not say which games are stochastic, so its program is read for random draws."""
        return bool(inputs_of_draws(self._traced_move[0].jaxpr))

    @property
    def _shapes(self) -> Any:
        return self._traced_move[1].replace(observation=None)

    def _stored(self, game: Any) -> Any:
        """Drops the observation, and gives every state the same dtypes, as loops need."""
        game = game.replace(observation=None)
        return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), game, self._shapes)


def _player(state: PgxState) -> Int[Array, ""]:
    return (state.game.current_player != state.first_player).astype(jnp.int32)


def _reseed(state: PgxState, key: PRNGKeyArray) -> PgxState:
    return state._replace(key=key_like(key, state.key))


def _make(game: Any, options: dict[str, Any]) -> Any:
    try:
        import pgx
    except ImportError as error:
        raise ImportError(f'PgxGame needs pgx: pip install ".[pgx]" ({error})') from error
    if not isinstance(game, str):
        if options or not isinstance(game, pgx.Env):
            raise TypeError("PgxGame takes a pgx id with any options, or a pgx.Env with none")
        return game
    if game not in pgx.available_envs():
        raise ValueError(f"pgx has no game {game!r}; it has {', '.join(pgx.available_envs())}")
    env = pgx.make(game)
    # `pgx.make` takes no options, so the class is called again. Only Go's id implies one.
    implied = {"size": env._game.size} if game.startswith("go_") else {}
    return type(env)(**implied | options) if options else env


def _start(env: Any, key: PRNGKeyArray) -> Any:
    if env.id != "hex":
        return env.init(key)
    # pgx 2.6 starts Hex on an 11×11 board whatever its size, though it plays any size correctly.
    game = env._init(key)
    position = game._x._replace(board=jnp.zeros(env.size**2, jnp.int32))
    game = game.replace(_x=position, legal_action_mask=env._game.legal_action_mask(position))
    return game.replace(observation=env.observe(game))


def _longest_game(env: Any) -> int:
    if env.id == "hex":
        return env.size**2 + 1  # the swap places no stone
    if env.id.startswith("go_"):
        return env._game.max_termination_steps
    return _LONGEST_GAMES.get(env.id, _DEFAULT_MAX_STEPS)
