"""Checks a game against the protocol, and says what is wrong with it."""

import concurrent.futures
import contextlib
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcts_jax._base.arrays import is_key
from mcts_jax._base.keys import may_be_key
from mcts_jax._base.pytree import select
from mcts_jax.environment import batched, protocol
from mcts_jax.environment.dice import dice_of, reseeded
from mcts_jax.environment.instance import one_state
from mcts_jax.environment.protocol import Environment, States, optional
from mcts_jax.environment.traced import TracedGame, cached_by_game

_REQUIRED = ("num_actions", "max_steps", "init", "legal_actions", "step")
_ARGUMENTS = {
    "init": "(key)",
    "step": "(state, action)",
    "reseed": "(state, key)",
    "random_symmetry": "(state, key)",
    "earlier_targets": "(state, action, later)",
}
_PROBED_MOVES = 256


class EnvironmentProblem(ValueError):
    """A game does not meet the `Environment` protocol."""


class _WrongType(EnvironmentProblem, TypeError):
    """It stands for a TypeError of JAX's."""


def check_environment(env: Environment, *, games: int = 16, seed: int = 0) -> None:
    """Traces each method of a game, and plays it at random.

    Args:
        env: the game.
        games: how many to play.
        seed: decides the positions and the moves.

    Raises:
        EnvironmentProblem: for the first fault found, with its cause and how to mend it.
    """
    check_signatures(env)
    _warn_of_dice(env)
    with _naming(env):
        key, start_key = jax.random.split(jax.random.key(seed))
        states = batched.initial_states(env, start_key, games)
        _check_play(env, states, key)
        if optional(env).rollout:
            _check_rollouts(env, states, key)
        if optional(env).sample_actions:
            _check_samples(env, states, key)
        if optional(env).random_symmetry:
            _check_symmetries(env, states, key)


def check_signatures(env: Environment) -> None:
    """The part of `check_environment` that compiles nothing."""
    with _naming(env):
        _check_members(env)
        _check_types(env)


@contextlib.contextmanager
def explaining(env: Environment) -> Iterator[None]:
    """If tracing fails and the game has a fault, that is reported in place of JAX's error."""
    try:
        yield
    except EnvironmentProblem:
        raise
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        try:
            check_signatures(env)
        except EnvironmentProblem as problem:
            raise _of_same_kind(problem, error) from error
        raise


def _of_same_kind(problem: EnvironmentProblem, error: Exception) -> EnvironmentProblem:
    """Callers may be catching a TypeError."""
    return _WrongType(*problem.args) if isinstance(error, TypeError) else problem


def warn_of_faults(env: Environment) -> None:
    """For a game that could be searched, though it may not meet the protocol."""
    if fault := _fault_of(env):
        warnings.warn(fault, stacklevel=3)


@cached_by_game
def _fault_of(env: Environment) -> str | None:
    try:
        check_signatures(env)
    except EnvironmentProblem as problem:
        return str(problem)
    return None


def check_batched(env: Environment, states: States) -> None:
    with explaining(env):
        one = jax.tree.leaves(one_state(env))
        _warn_of_dice(env)
    given = [
        leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in jax.tree.leaves(states)
    ]

    def fits(leaf: Any, like: Any) -> bool:
        shape = (*given[0].shape[:1], *like.shape)
        return leaf.shape == shape or (is_key(like) and may_be_key(leaf, shape))

    if len(given) != len(one) or not given or not given[0].shape or not all(map(fits, given, one)):
        raise ValueError(
            f"states must be a batch of this game's states, whose arrays have the shapes "
            f"{[leaf.shape for leaf in one]} after a leading batch axis; "
            f"got {[leaf.shape for leaf in given]}"
        )
    with explaining(env):
        check_players(env)


def _warn_of_dice(env: Environment) -> None:
    """Neither is an error: a game may hash its state with a random key, and releases took both."""
    name = type(env).__name__
    if not hasattr(env, "reseed") and dice_of(env).are_thrown:
        warnings.warn(
            f"{name}: `step` draws random numbers, but the game has no `reseed`, so search will "
            "see what they bring. Add `reseed(state, key)`, or `reseed = None` if they are known",
            stacklevel=4,
        )
    elif protocol.is_stochastic(env) and dice_of(env).repeat:
        warnings.warn(
            f"{name}: `step` draws from a key that it never changes. Here it gets a new one after "
            "each move, but a replay by `step` alone repeats the dice. Split the key in `step`",
            stacklevel=4,
        )


@cached_by_game
def check_players(env: Environment) -> None:
    """Refuses a game of more than two, whose third player would pass for the opponent of both."""
    if not protocol.has_two_players(env):
        return
    count = optional(env).num_players
    if not isinstance(count, int):
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(TracedGame.of(env))):
            return  # a game cannot be played before its arrays are known
        # Another thread knows nothing of the `jit` or the mesh that this one may be inside.
        with concurrent.futures.ThreadPoolExecutor(1) as other:
            count = other.submit(_count_players, env).result()
    with _naming(env):
        _require(count <= 2, f"it has {count} players, and search handles one or two")


def _count_players(env: Any) -> int:
    """Those who get a turn in some random games."""

    def move(states: States, key: jax.Array) -> tuple[States, Any]:
        after, legal, _ = _random_moves(env, states, key)
        return after, (jax.vmap(env.player)(states), legal.any(-1))

    @jax.jit
    def play() -> Any:
        keys = jax.random.split(jax.random.key(0), min(env.max_steps, _PROBED_MOVES) + 1)
        return jax.lax.scan(move, batched.initial_states(env, keys[0], 64), keys[1:])[1]

    players, is_live = jax.device_get(play())
    return len(np.unique(players[is_live]))


def _random_moves(env: Environment, states: States, key: jax.Array) -> tuple[States, Any, Any]:
    """The next states, the moves that were legal, and the rewards."""
    legal = batched.legal_masks(env, states)
    live = legal.any(-1)
    actions = jnp.where(legal, jax.random.uniform(key, legal.shape), -1).argmax(-1)

    def play() -> tuple[States, Any]:
        after, rewards = batched.step_exactly(env, *batched.with_stand_ins(live, (states, actions)))
        return select(live, after, states), jnp.where(live, rewards.astype(jnp.float32), 0)

    after, rewards = jax.lax.cond(live.any(), play, lambda: (states, jnp.zeros(len(live), "f4")))
    return after, legal, rewards


@contextlib.contextmanager
def _naming(env: Environment) -> Iterator[None]:
    try:
        yield
    except EnvironmentProblem as problem:
        raise EnvironmentProblem(f"{type(env).__name__}: {problem}") from problem.__cause__


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise EnvironmentProblem(problem)


def _check_members(env: Environment) -> None:
    _require(not isinstance(env, type), "pass an instance of the game, not its class")
    missing = [name for name in _REQUIRED if not hasattr(env, name)]
    _require(not missing, f"it lacks {', '.join(missing)}")
    try:
        TracedGame.of(env)
    except TypeError as error:
        raise EnvironmentProblem("it must be hashable: make it a frozen dataclass") from error
    for name in ("num_actions", "max_steps"):
        count = getattr(env, name)
        _require(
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


def _describe(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)


def _require_array(name: str, got: Any, kind: Any, shape: tuple[int, ...] | None) -> None:
    fits = hasattr(got, "dtype") and jnp.issubdtype(got.dtype, kind) and shape in (None, got.shape)
    wanted = kind.__name__ + ("" if shape is None else str(list(shape)))
    _require(fits, f"{name} must be one array, {wanted}, not {_describe(got)}")


def _check_types(env: Any) -> None:
    key, actions = jax.random.key(0), (env.num_actions,)
    state = _trace("init", env.init, key)
    _require(jax.tree.leaves(state), "`init` must return a state with at least one array")
    methods = vars(optional(env)) | {"legal_actions": env.legal_actions}
    for name, kind, shape in (
        ("legal_actions", jnp.bool, actions),
        ("canonical_actions", jnp.integer, actions),
        ("move_codes", jnp.integer, actions),
        ("player", jnp.integer, ()),
        ("is_over", jnp.bool, ()),
        ("leftover", jnp.number, ()),
        ("end_score", jnp.number, ()),
    ):
        if method := methods[name]:
            _require_array(f"`{name}`", _trace(name, method, state), kind, shape)
    if methods["part_ids"]:
        parts = _trace("part_ids", env.part_ids, state)
        _require_array("`part_ids`", parts, jnp.integer, (getattr(parts, "size", 0) or 1,))
    if methods["observe"]:
        _require(jax.tree.leaves(_trace("observe", env.observe, state)), "`observe` gives no array")

    stepped = _trace("step", env.step, state, jnp.int32(0))
    _require(type(stepped) is tuple and len(stepped) == 2, "`step` must return (state, reward)")
    is_truth = getattr(stepped[1], "dtype", None) == jnp.bool
    _require_array("the reward", stepped[1], jnp.bool if is_truth else jnp.number, ())
    successors = {"step": stepped[0]}
    if protocol.is_stochastic(env):
        successors["reseed"] = _trace("reseed", env.reseed, state, key)
        if len({jax.tree.structure(x) for x in (successors["reseed"], state)}) == 1:
            successors["reseed"] = _trace("reseed", functools.partial(reseeded, env), state, key)
    if methods["random_symmetry"]:
        image = _trace("random_symmetry", env.random_symmetry, state, key)
        is_pair = type(image) is tuple and len(image) == 2
        _require(is_pair, "`random_symmetry` must return (state, actions)")
        _require_array("the actions of `random_symmetry`", image[1], jnp.integer, actions)
        successors["random_symmetry"] = image[0]
    if methods["auxiliary_targets"]:
        _check_auxiliary_types(env, state)
    for name, after in successors.items():
        _require(
            _describe(after) == _describe(state),
            f"`{name}` must keep the state's structure, shapes and types: "
            f"it turns {_describe(state)} into {_describe(after)}",
        )


def _check_auxiliary_types(env: Any, state: Any) -> None:
    targets = _trace("auxiliary_targets", env.auxiliary_targets, state)
    shape: Any = getattr(targets, "shape", ())
    _require(
        len(shape) == 1 or (len(shape) == 2 and shape[0] == env.num_actions),
        f"`auxiliary_targets` must be one array, [F] or [num_actions, F], not {_describe(targets)}",
    )
    if optional(env).earlier_targets:
        later = jax.ShapeDtypeStruct(shape, jnp.float32)
        earlier = _trace("earlier_targets", env.earlier_targets, state, jnp.int32(0), later)
        _require_array("`earlier_targets`", earlier, jnp.number, shape)


def _check_play(env: Environment, states: States, key: jax.Array) -> None:
    move = jax.jit(functools.partial(_random_moves, env))
    most = protocol.max_legal_actions(env)
    methods = {
        name: jax.jit(jax.vmap(method))
        for name, method in vars(optional(env)).items()
        if method and name in ("observe", "player", "canonical_actions", "is_over")
    }
    for step in range(env.max_steps + 1):
        seen = {name: jax.device_get(method(states)) for name, method in methods.items()}
        states, legal, rewards = move(states, jax.random.fold_in(key, step))
        legal, when = np.asarray(legal), f"after {step} moves"
        is_usable = np.isfinite(rewards) | np.isneginf(rewards)  # −∞ marks an infeasible move
        _require(is_usable.all(), f"a reward {when} is not finite: it is NaN or +inf")
        is_finite = all(np.isfinite(x).all() for x in jax.tree.leaves(seen.get("observe")))
        _require(is_finite, f"an observation {when} is not finite")
        _require(np.isin(seen.get("player", 0), (0, 1)).all(), f"`player` {when} is not 0 or 1")
        _require(legal.sum(-1).max() <= most, f"{when}, over max_legal_actions = {most} are legal")
        if "is_over" in seen:
            _require((seen["is_over"] != legal.any(-1)).all(), "`is_over` belies `legal_actions`")
        if "canonical_actions" in seen:
            own = seen["canonical_actions"] == np.arange(env.num_actions)
            _require((own == legal).all(), "exactly the legal actions must be their own canonical")
        if not legal.any():
            return


def _check_rollouts(env: Any, states: States, key: jax.Array) -> None:
    policies = optional(env).rollout_policies
    _require("uniform" in policies, '`rollout_policies` must include "uniform"')
    legal_masks, step = jax.jit(jax.vmap(env.legal_actions)), jax.jit(jax.vmap(env.step))
    for policy in policies:
        actions, rewards, lengths, _ = jax.device_get(
            env.rollout(states, key, policy=policy, first_actions=None, max_steps=env.max_steps)
        )
        now, name = states, f"the {policy!r} rollout"
        for t in range(lengths.max() + 1):
            legal, live = np.asarray(legal_masks(now)), t < lengths
            goes_on = legal.any(-1) & (t < env.max_steps)
            _require((goes_on == live).all(), f"{name} does not end when the game does")
            if live.any():
                action = np.where(live, actions[:, t], 0)
                _require(legal[live, action[live]].all(), f"{name} plays an illegal move")
                after, reward = step(now, action)
                agree = np.allclose(np.where(live, reward, 0), rewards[:, t])
                _require(agree, f"the rewards of {name} differ from those of `step`")
                now = select(jnp.asarray(live), after, now)


def _check_samples(env: Any, states: States, key: jax.Array) -> None:
    legal, count = np.asarray(batched.legal_masks(env, states)), 3
    for policy in optional(env).rollout_policies:
        actions = np.asarray(env.sample_actions(states, key, policy=policy, count=count))
        _require_array("`sample_actions`", actions, jnp.integer, (len(legal), count))
        is_move = actions >= 0
        is_legal = np.take_along_axis(legal, np.maximum(actions, 0), axis=1)
        _require((is_legal | ~is_move).all(), "`sample_actions` draws an illegal move")
        in_order = (is_move[:, 0] == legal.any(1)).all() and (
            is_move[:, 1:] <= is_move[:, :-1]
        ).all()
        _require(in_order, "`sample_actions` must give moves first, and −1 only when none is left")


def _check_symmetries(env: Any, states: States, key: jax.Array) -> None:
    """Training would learn wrong moves from a wrong symmetry, and no error would tell."""

    def playable(states: States) -> jax.Array:
        canonical = batched.canonical_actions(env, states)
        is_legal = batched.legal_masks(env, states)
        return is_legal if canonical is None else canonical < env.num_actions

    def move(states: States, key: jax.Array) -> tuple[States, jax.Array]:
        move_key, image_key = jax.random.split(key)
        after, legal, _ = _random_moves(env, states, move_key)
        keys = jax.random.split(image_key, len(legal))
        images, sources = jax.vmap(env.random_symmetry)(states, keys)
        return after, playable(images) == jnp.take_along_axis(playable(states), sources, axis=1)

    keys = jax.random.split(key, min(env.max_steps, _PROBED_MOVES))
    _require(
        jax.lax.scan(move, states, keys)[1].all(),
        "`random_symmetry` must give, for each action of the image, the equivalent action of the "
        "position, but one of such a pair is legal and the other is not",
    )
