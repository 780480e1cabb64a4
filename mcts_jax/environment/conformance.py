"""The door through which every game enters, and what it checks of the game by tracing it."""

import concurrent.futures
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcts_jax._base.arrays import is_key, may_be_key
from mcts_jax.environment import protocol
from mcts_jax.environment.dice import dice_of, reseeded
from mcts_jax.environment.goals import with_goals
from mcts_jax.environment.instance import one_state
from mcts_jax.environment.protocol import (
    Environment,
    EnvironmentProblem,
    States,
    describe,
    naming,
    optional,
    require,
    require_array,
)
from mcts_jax.environment.traced import TracedGame, cached_by_game
from mcts_jax.environment.trial_games import check_by_playing, count_players

_REQUIRED = ("num_actions", "max_steps", "init", "legal_actions", "step")
_ARGUMENTS = {
    "init": "(key)",
    "step": "(state, action)",
    "reseed": "(state, key)",
    "random_symmetry": "(state, key)",
    "earlier_targets": "(state, action, later)",
}


def check_environment(env: Environment, *, games: int = 16, seed: int = 0) -> None:
    """Traces each method of a game, and plays it at random.

    Args:
        env: the game.
        games: how many to play.
        seed: decides the positions and the moves.

    Raises:
        EnvironmentProblem: for the first fault found, with its cause and how to mend it.
    """
    prepare(env)
    with naming(env):
        check_by_playing(env, games, seed)


@cached_by_game
def _check_once(env: Environment) -> None:
    with naming(env):
        _check_types(env)
        _check_dice(env)
        _check_players(env)


def prepare(env: Environment, states: States | None = None) -> TracedGame:
    """The one door through which a game enters. It refuses a faulty game, or another's `states`.

    It gives the game as searches get it, for which `goals.attempts` makes the states.
    """
    with naming(env):
        _check_members(env)
    game = TracedGame.of(with_goals(env))
    _check_widths("the game", game)
    _check_once(env)
    if states is not None:
        _check_batch(env, states)
    return game


def _check_batch(env: Environment, states: States) -> None:
    one = jax.tree.leaves(one_state(env))
    given = [x if hasattr(x, "dtype") else np.asarray(x) for x in jax.tree.leaves(states)]

    def fits(leaf: Any, like: Any) -> bool:
        shape = (*given[0].shape[:1], *like.shape)
        return leaf.shape == shape or (is_key(like) and may_be_key(leaf, shape))

    if len(given) != len(one) or not given or not given[0].shape or not all(map(fits, given, one)):
        raise ValueError(
            f"states must be a batch of this game's states, whose arrays have the shapes "
            f"{[leaf.shape for leaf in one]} after a leading batch axis; "
            f"got {[leaf.shape for leaf in given]}"
        )
    _check_widths("the states", given)


def _check_widths(name: str, arrays: Any) -> None:
    """JAX silently cuts NumPy's 64 bits to 32."""
    on_host = (
        np.ravel(x) for x in jax.tree.leaves(arrays) if isinstance(x, np.ndarray | np.generic)
    )
    for array in (x for x in on_host if x.dtype in (np.int64, np.uint64, np.float64)):
        narrow = jax.dtypes.canonicalize_dtype(array.dtype)
        limits: Any = jnp.finfo(narrow) if narrow.kind == "f" else np.iinfo(narrow)
        beyond = array[np.isfinite(array) & ((array < limits.min) | (array > limits.max))]
        if beyond.size:
            raise ValueError(
                f"{beyond[0]} in {name} does not fit in {narrow}: use smaller numbers, or set "
                "JAX_ENABLE_X64=1"
            )


def _check_dice(env: Environment) -> None:
    dice = dice_of(env)
    is_known = getattr(env, "reseed", True) is None
    require(
        is_known or not dice.are_seen,
        "it draws random numbers that no `reseed` renews, so search would see what they bring. "
        "Add `reseed(state, key)`, or `reseed = None` if the player may know them",
    )
    if protocol.is_stochastic(env) and dice.repeat:
        warnings.warn(
            f"{type(env).__name__}: `step` draws from a key that it never changes. Here it gets a "
            "new one after each move, but a replay by `step` alone repeats the dice. Split the key "
            "in `step`",
            stacklevel=6,
        )


def _check_players(env: Environment) -> None:
    """Refuses a game of more than two, whose third player would pass for the opponent of both."""
    if not protocol.has_two_players(env):
        return
    count = optional(env).num_players
    if not isinstance(count, int):
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(TracedGame.of(env))):
            return  # a game cannot be played before its arrays are known
        # Another thread knows nothing of the `jit` or the mesh that this one may be inside.
        with concurrent.futures.ThreadPoolExecutor(1) as other:
            count = other.submit(count_players, env).result()
    require(count <= 2, f"it has {count} players, and search handles one or two")


def _check_members(env: Environment) -> None:
    require(not isinstance(env, type), "pass an instance of the game, not its class")
    missing = [name for name in _REQUIRED if not hasattr(env, name)]
    require(not missing, f"it lacks {', '.join(missing)}")
    try:
        TracedGame.of(env)
    except TypeError as error:
        raise EnvironmentProblem("it must be hashable: make it a frozen dataclass") from error
    for name in ("num_actions", "max_steps"):
        count = getattr(env, name)
        require(
            isinstance(count, numbers.Integral) and int(count) > 0,
            f"{name} must be a positive int: {count!r}",
        )


def _trace(name: str, method: Callable[..., Any], *arguments: Any) -> Any:
    try:
        inspect.signature(method).bind(*arguments)
    except TypeError as error:
        wanted = _ARGUMENTS.get(name, "(state)")
        given = (
            f"({', '.join(inspect.signature(method).parameters)})" if callable(method) else "none"
        )
        raise EnvironmentProblem(
            f"`{name}` must take the arguments {wanted}, not {given}"
        ) from error
    except ValueError:
        pass  # a function without a signature
    try:
        return jax.eval_shape(functools.partial(method), *arguments)  # it may have no hash
    except jax.errors.JAXTypeError as error:
        raise EnvironmentProblem(
            f"`{name}` needs the value of an array, which is unknown under jit. Use jnp.where for "
            "`if`, lax.while_loop for `while`, and jax.numpy for numpy"
        ) from error
    except Exception as error:
        raise EnvironmentProblem(f"`{name}` fails under jit: {error!r}") from error


def _check_types(env: Any) -> None:
    """Traces each method, and compiles nothing."""
    key, actions = jax.random.key(0), (env.num_actions,)
    state = _trace("init", env.init, key)
    require(jax.tree.leaves(state), "`init` must return a state with at least one array")
    methods = vars(optional(env)) | {"legal_actions": env.legal_actions}
    for name, kind, shape in (
        ("legal_actions", jnp.bool, actions),
        ("canonical_actions", jnp.integer, actions),
        ("move_codes", jnp.integer, actions),
        ("player", jnp.integer, ()),
        ("is_over", jnp.bool, ()),
        ("is_goal", jnp.bool, ()),
        ("is_infeasible", jnp.bool, ()),
        ("leftover", jnp.number, ()),
        ("end_score", jnp.number, ()),
    ):
        if method := methods[name]:
            require_array(f"`{name}`", _trace(name, method, state), kind, shape)
    if methods["part_ids"]:
        parts = _trace("part_ids", env.part_ids, state)
        require_array("`part_ids`", parts, jnp.integer, (getattr(parts, "size", 0) or 1,))
    if methods["observe"]:
        require(jax.tree.leaves(_trace("observe", env.observe, state)), "`observe` gives no array")

    has_ends = protocol.has_goals(env) and protocol.has_two_players(env)
    require(not has_ends, "`is_goal` and `is_infeasible` are for one player, and it has two")

    stepped = _trace("step", env.step, state, jnp.int32(0))
    require(type(stepped) is tuple and len(stepped) == 2, "`step` must return (state, reward)")
    is_truth = getattr(stepped[1], "dtype", None) == jnp.bool
    require_array("the reward", stepped[1], jnp.bool if is_truth else jnp.number, ())
    successors = {"step": stepped[0]}
    if protocol.is_stochastic(env):
        successors["reseed"] = _trace("reseed", env.reseed, state, key)
        if len({jax.tree.structure(x) for x in (successors["reseed"], state)}) == 1:
            successors["reseed"] = _trace("reseed", functools.partial(reseeded, env), state, key)
    if methods["random_symmetry"]:
        image = _trace("random_symmetry", env.random_symmetry, state, key)
        is_pair = type(image) is tuple and len(image) == 2
        require(is_pair, "`random_symmetry` must return (state, actions)")
        require_array("the actions of `random_symmetry`", image[1], jnp.integer, actions)
        successors["random_symmetry"] = image[0]
    if methods["auxiliary_targets"]:
        _check_auxiliary_types(env, state)
    for name, after in successors.items():
        require(
            describe(after) == describe(state),
            f"`{name}` must keep the state's structure, shapes and types: "
            f"it turns {describe(state)} into {describe(after)}",
        )


def _check_auxiliary_types(env: Any, state: Any) -> None:
    targets = _trace("auxiliary_targets", env.auxiliary_targets, state)
    shape: Any = getattr(targets, "shape", ())
    require(
        len(shape) == 1 or (len(shape) == 2 and shape[0] == env.num_actions),
        f"`auxiliary_targets` must be one array, [F] or [num_actions, F], not {describe(targets)}",
    )
    if optional(env).earlier_targets:
        later = jax.ShapeDtypeStruct(shape, jnp.float32)
        earlier = _trace("earlier_targets", env.earlier_targets, state, jnp.int32(0), later)
        require_array("`earlier_targets`", earlier, jnp.number, shape)
