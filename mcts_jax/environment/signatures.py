"""Checks the members of a game, and the shapes and types that they give."""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mcts_jax.environment import protocol
from mcts_jax.environment.dice import reseeded
from mcts_jax.environment.faults import EnvironmentProblem, describe, naming, require, require_array
from mcts_jax.environment.instance import one_state
from mcts_jax.environment.protocol import Environment, optional
from mcts_jax.environment.traced import TracedGame

_REQUIRED = ("num_actions", "max_steps", "init", "legal_actions", "step")
_ARGUMENTS = {
    "init": "(key)",
    "step": "(state, action)",
    "reseed": "(state, key)",
    "random_symmetry": "(state, key)",
    "earlier_targets": "(state, action, later)",
}


def check_signatures(env: Environment) -> None:
    """The part of `check_environment` that compiles nothing."""
    with naming(env):
        _check_members(env)
        _check_types(env)


def check_outcome_test(env: Environment, name: str) -> bool:
    """Whether the game has `is_goal` or `is_infeasible`. One that cannot serve is an error."""
    test = getattr(optional(env), name)
    if test is not None:
        require_array(f"`{name}`", _trace(name, test, one_state(env)), jnp.bool, ())
    return test is not None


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
        ("leftover", jnp.number, ()),
        ("end_score", jnp.number, ()),
    ):
        if method := methods[name]:
            require_array(f"`{name}`", _trace(name, method, state), kind, shape)
    if methods["part_ids"]:
        parts = _trace("part_ids", env.part_ids, state)
        require_array("`part_ids`", parts, jnp.integer, (getattr(parts, "size", 0) or 1,))
    if methods["strategy_openings"]:
        openings = _trace("strategy_openings", env.strategy_openings, state)
        shape = getattr(openings, "shape", ())
        wanted = shape if len(shape) == 2 and all(shape) else (1, 1)
        require_array("`strategy_openings`", openings, jnp.integer, wanted)
    if methods["observe"]:
        require(jax.tree.leaves(_trace("observe", env.observe, state)), "`observe` gives no array")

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
