"""One-player games from Jumanji: packing, routing and puzzles."""

import copy
import inspect
import math
import pkgutil
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, is_dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base.arrays import default_key_data, key_like
from mcts_jax.environment.dataflow import inputs_of_draws

__all__ = ["JumanjiGame"]

_DEFAULT_MAX_STEPS = 1000
_LONGEST_GAMES: dict[str, Callable[[Any], int]] = {  # for games without a `time_limit`
    "BinPack": lambda env: env.generator.max_num_items,
    "CVRP": lambda env: 2 * env.num_nodes,  # back to the depot after each customer
    "FlatPack": lambda env: env.num_blocks,
    "GraphColoring": lambda env: env.num_nodes,
    "Knapsack": lambda env: env.num_items,
    "Sudoku": lambda env: 81,
    "TSP": lambda env: env.num_cities,
}
_GOALS: dict[str, Callable[[Any, Any], Any]] = {  # of the environment and its state
    "Maze": lambda env, state: state.agent_position == state.target_position,
    "RubiksCube": lambda env, state: (state.cube == state.cube[:, :1, :1]).all(),
    "SlidingTilePuzzle": lambda env, state: (state.puzzle == env.solved_puzzle).all(),
    "Sokoban": lambda env, state: env.level_complete(state),
    "Sudoku": lambda env, state: (state.board >= 0).all(),  # legal moves keep it valid
}
_SIZES = (  # the arguments that the option `size` sets
    *("num_cities", "num_nodes", "num_items", "max_num_items"),
    *("num_rows", "num_cols", "board_size", "grid_size", "cube_size"),
)
_OBSERVE_METHODS = ("_state_to_observation", "_observation_from_state")
_OBSERVED_AS_STORED = ("Game2048", "GraphColoring", "Sudoku")
_ROUTING = ("CVRP", "TSP")  # whose observations name nodes by number
_FURTHER_FIELDS = {"Knapsack": ("remaining_budget",)}  # of the state, which Jumanji does not show
_STRUCTURED = "structured"


class JumanjiState(NamedTuple):
    game: Any
    """Jumanji's own state, which holds the random key."""
    observation: Any
    """None, unless Jumanji has no way to compute it from its state."""
    legal: Bool[Array, " A"]
    steps: Int[Array, ""]


@dataclass(frozen=True, init=False)
class JumanjiGame:
    """A Jumanji game that meets the `Environment` protocol, such as `JumanjiGame("TSP-v1")`.

    The game must have one agent and discrete actions. An action with several parts, such as
    Sudoku's row, column and digit, is numbered in row-major order.

    Args:
        game: a Jumanji id, or a `jumanji.Environment`. Games made from equal ids and options are
            equal, and share compiled code; an instance is equal only to itself. Wrappers that
            reset or batch it are taken off, since search does both itself.
        max_steps: the game ends after this many moves, with no further reward. The default is the
            longest game that the rules allow, or 1,000 where they set no limit.
        observation: by default, `observe` flattens the fields of Jumanji's observation into one
            vector, unscaled. With "structured" it gives them by name, and marks the nodes that a
            routing problem names by number.
        **options: arguments for `jumanji.make`, such as a `generator`, or for that generator, such
            as `num_nodes`. `size` stands for whichever of them is the game's size.
    """

    game: Any
    options: Hashable
    max_steps: int
    observation: str | None

    _env: ClassVar[Any]  # of each instance, but no field, since the others say what it is
    preferred_observation: ClassVar[str] = _STRUCTURED

    def __init__(
        self,
        game: Any,
        *,
        max_steps: int | None = None,
        observation: str | None = None,
        **options: Any,
    ) -> None:
        if max_steps is not None and max_steps < 1:
            raise ValueError(f"max_steps must be at least 1, not {max_steps}")
        options = {name: _rebuilt(option) for name, option in options.items()}
        env = _make(game, options)
        _check_searchable(env)
        vars(self).update(  # the class is frozen
            game=game,
            options=_by_value(options),
            max_steps=max_steps or _longest_game(env),
            _env=env,
        )
        self._set_observation(observation)

    def with_observation(self, observation: str) -> "JumanjiGame":
        (game := copy.copy(self))._set_observation(observation)
        return game

    def _set_observation(self, observation: str | None) -> None:
        if observation not in (None, _STRUCTURED):
            raise ValueError(f"observation must be {_STRUCTURED!r} or None, not {observation!r}")
        vars(self).update(observation=observation)

    @property
    def num_actions(self) -> int:
        return math.prod(self._action_shape)

    def init(self, key: PRNGKeyArray) -> JumanjiState:
        game, timestep = _reset(self._env, key_like(key, default_key_data()))
        return self._state(game, timestep, jnp.zeros((), jnp.int32))

    def legal_actions(self, state: JumanjiState) -> Bool[Array, " A"]:
        return state.legal

    def step(
        self, state: JumanjiState, action: Int[Array, ""]
    ) -> tuple[JumanjiState, Float[Array, ""]]:
        spec = self._env.action_spec
        parts = jnp.stack(jnp.unravel_index(action, self._action_shape))
        game, timestep = self._env.step(state.game, parts.reshape(spec.shape).astype(spec.dtype))
        return self._state(game, timestep, state.steps + 1), timestep.reward.astype(jnp.float32)

    def observe(self, state: JumanjiState) -> Any:
        seen = self._observer(state.game) if self._observer else state.observation
        if self.observation == _STRUCTURED:
            return self._by_name(seen, state)
        return jnp.concatenate([jnp.asarray(x, jnp.float32).ravel() for x in jax.tree.leaves(seen)])

    def _by_name(self, seen: Any, state: JumanjiState) -> dict[str, Array]:
        leaves = jax.tree.leaves_with_path(seen)
        fields = {jax.tree_util.keystr(x, simple=True, separator="."): y for x, y in leaves}
        fields |= {x: getattr(state.game, x) for x in _FURTHER_FIELDS.get(_name(self._env), ())}
        if _name(self._env) in _ROUTING:
            fields["position"] = jax.nn.one_hot(fields["position"], self.num_actions)
            fields["start"] = jax.nn.one_hot(fields.pop("trajectory")[0], self.num_actions)
        return {name: jnp.asarray(array) for name, array in fields.items()}

    @property
    def reseed(self) -> Callable[[JumanjiState, PRNGKeyArray], JumanjiState]:
        if not self._has_chance:
            raise AttributeError(f"{_name(self._env)} has no chance, and so no `reseed`")
        return _reseed

    @property
    def is_goal(self) -> Callable[[JumanjiState], Bool[Array, ""]]:
        if (name := _name(self._env)) not in _GOALS:
            raise AttributeError(f"{name} is no puzzle, and so has no `is_goal`")
        return lambda state: jnp.asarray(_GOALS[name](self._env.unwrapped, state.game), bool)

    @property
    def random_symmetry(self) -> Callable[[JumanjiState, PRNGKeyArray], tuple[JumanjiState, Array]]:
        if _name(self._env) not in _ROUTING or not self._observer:
            raise AttributeError(f"{_name(self._env)} has no `random_symmetry`")
        return _mirrored

    @cached_property
    def _action_shape(self) -> tuple[int, ...]:
        return _action_shape(self._env)

    @cached_property
    def _traced_move(self) -> tuple[Any, Any]:
        """The program of a move, and the shapes of the state and the time step after it."""
        spec = self._env.action_spec
        start, _ = _start_shapes(self._env)
        action = jax.ShapeDtypeStruct(spec.shape, spec.dtype)
        return jax.make_jaxpr(self._env.step, return_shape=True)(start, action)

    @cached_property
    def _has_chance(self) -> bool:
        """Every Jumanji state has a key, but only a stochastic move draws from it."""
        return bool(inputs_of_draws(self._traced_move[0].jaxpr))

    @cached_property
    def _observer(self) -> Callable[[Any], Any] | None:
        """Jumanji has no public way to observe a state, but most games have a private one."""
        if self._env is not self._env.unwrapped:  # a wrapper may change the observation
            return None
        if _name(self._env) in _OBSERVED_AS_STORED:
            names = self._traced_move[1][1].observation._fields
            return lambda game: [getattr(game, name) for name in names]
        methods = [getattr(self._env, name, None) for name in _OBSERVE_METHODS]
        return next(filter(None, methods), None)

    def _state(self, game: Any, timestep: Any, steps: Int[Array, ""]) -> JumanjiState:
        # Loops need the same dtypes in every state, and some games start with others.
        game_shapes, timestep_shapes = self._traced_move[1]
        game, observation = jax.tree.map(
            lambda leaf, like: jnp.asarray(leaf, like.dtype),
            (game, timestep.observation),
            (game_shapes, timestep_shapes.observation),
        )
        mask = getattr(observation, "action_mask", jnp.ones(self.num_actions, jnp.bool_))
        is_over = timestep.last() | (steps >= self.max_steps)
        legal = mask.ravel().astype(jnp.bool_) & ~is_over
        return JumanjiState(game, None if self._observer else observation, legal, steps)


def _reseed(state: JumanjiState, key: PRNGKeyArray) -> JumanjiState:
    return state._replace(game=state.game.replace(key=key_like(key, state.game.key)))


def _mirrored(state: JumanjiState, key: PRNGKeyArray) -> tuple[JumanjiState, Int[Array, " A"]]:
    """One of the eight images of a map. Its nodes keep their numbers."""
    places, flips = state.game.coordinates, jax.random.bernoulli(key, shape=(3,))
    places = jnp.where(flips[None, :2], (places.min(0) + places.max(0))[None] - places, places)
    places = jnp.where(flips[2], places[:, ::-1], places)
    return state._replace(game=state.game.replace(coordinates=places)), jnp.arange(len(places))


def _make(game: Any, options: dict[str, Any]) -> Any:
    try:
        import jumanji
    except ImportError as error:
        raise ImportError(
            f'JumanjiGame needs jumanji: pip install ".[jumanji]" ({error})'
        ) from error
    if not isinstance(game, str):
        if options or not isinstance(game, jumanji.Environment):
            raise TypeError(
                "JumanjiGame takes a Jumanji id with any options, or an Environment with none"
            )
        return _unwrapped(game)
    known = sorted(jumanji.registered_environments())
    if game not in known:
        raise ValueError(f"Jumanji has no game {game!r}; it has {', '.join(known)}")
    usual = jumanji.make(game, **{x: y for x, y in options.items() if x == "generator"})
    own = inspect.signature(type(usual)).parameters
    generator = getattr(usual, "generator", None) or getattr(usual, "_generator", None)
    of_generator = inspect.signature(type(generator)).parameters if generator else {}
    sizes = {x: options["size"] for x in _SIZES if "size" in options and x in (*own, *of_generator)}
    options = {x: y for x, y in options.items() if x != "size" or not sizes} | sizes
    if unknown := options.keys() - {*own, *of_generator}:
        names = ", ".join([*own, *of_generator])
        raise ValueError(f"{game} has no option {', '.join(sorted(unknown))}: it has {names}")
    if changes := {x: options.pop(x) for x in list(options) if x not in own}:
        held = {name.lstrip("_"): value for name, value in vars(generator).items()}
        kept = {name: held[name] for name in of_generator if name in held}
        options["generator"] = type(generator)(**kept | changes)
    return jumanji.make(game, **options) if options else usual


def _unwrapped(env: Any) -> Any:
    """Without the wrappers that start a new game at the end of one, or that batch it."""
    from jumanji import wrappers

    dropped = (wrappers.AutoResetWrapper, wrappers.VmapAutoResetWrapper, wrappers.VmapWrapper)
    if isinstance(env, dropped):
        return _unwrapped(env._env)
    if isinstance(env, wrappers.Wrapper):  # which may change the rewards, and so stays
        own, env = vars(env), object.__new__(type(env))
        vars(env).update(own, _env=_unwrapped(own["_env"]))
    return env


def _name(env: Any) -> str:
    return type(env.unwrapped).__name__


def _check_searchable(env: Any) -> None:
    name = _name(env)
    if name == "Minesweeper":
        raise ValueError(f"{name} has hidden mines, which search would read from the state")
    if not hasattr(env.action_spec, "num_values"):
        raise ValueError(f"{name} does not have discrete actions, which search needs")
    _, timestep = _start_shapes(env)
    mask = getattr(timestep.observation, "action_mask", None)
    if timestep.reward.shape or (mask is not None and mask.shape != _action_shape(env)):
        raise ValueError(f"{name} moves several agents at once; search takes one action a move")


def _reset(env: Any, key: Array) -> tuple[Any, Any]:
    """BinPack writes into the state that its generator returns, so a kept one is copied."""
    kept = getattr(getattr(env.unwrapped, "generator", None), "__dict__", {})
    states = {name: x for name, x in kept.items() if is_dataclass(x)}
    kept.update(jax.tree.map(lambda leaf: leaf, states))
    try:
        return env.reset(key)
    finally:
        kept.update(states)


def _start_shapes(env: Any) -> tuple[Any, Any]:
    return jax.eval_shape(lambda key: _reset(env, key), default_key_data())


def _action_shape(env: Any) -> tuple[int, ...]:
    """How many values each part of an action has."""
    return tuple(np.asarray(env.action_spec.num_values).ravel().tolist())


def _longest_game(env: Any) -> int:
    longest = _LONGEST_GAMES.get(_name(env))
    return int(longest(env) if longest else getattr(env, "time_limit", None) or _DEFAULT_MAX_STEPS)


def _by_value(option: Any) -> Hashable:
    """A hashable stand-in. Generators and reward functions have no equality of their own."""
    if isinstance(option, dict):
        return tuple((name, _by_value(value)) for name, value in sorted(option.items()))
    if isinstance(option, list | tuple):
        return tuple(map(_by_value, option))
    if isinstance(option, np.ndarray | jax.Array):
        return option.shape, str(option.dtype), option.tobytes()
    if type(option).__module__.startswith("jumanji.") and not hasattr(option, "render"):
        return repr(type(option)), _by_value(vars(option))
    return option if isinstance(option, Hashable) else _ByIdentity(option)


@dataclass(eq=False)
class _ByIdentity:
    option: Any


def _rebuilt(option: Any) -> Any:
    """Undoes `_by_value`, for an option from a model's file. It makes only Jumanji's classes."""
    if not isinstance(option, list):
        return option
    if option and (named := re.fullmatch(r"<class '(jumanji\.[\w.]+)'>", str(option[0]))):
        kind = pkgutil.resolve_name(named[1])
        if not kind.__module__.startswith("jumanji."):
            raise ValueError(f"{named[1]} is no class of Jumanji's")
        made = object.__new__(kind)
        vars(made).update({name: _rebuilt(value) for name, value in option[1]})
        return made
    return tuple(map(_rebuilt, option))
