"""Reads from a traced function, its jaxpr, where each of its values comes from."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr

_DRAWS = ("random_bits", "random_gamma", "rng_bit_generator")
_ELEMENTWISE = """
    abs add and atan2 bitcast_convert_type broadcast_in_dim cbrt ceil clamp clz convert_element_type
    copy cos div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log
    log1p logistic lt max mesh_cast min mul ne neg not optimization_barrier or platform_index pow
    pvary rem reshard round rsqrt select_n sharding_constraint shift_left shift_right_arithmetic
    shift_right_logical sign sin sqrt square stop_gradient sub tanh xor
"""
_CALLS = ("jit", "pjit", "cond", "custom_jvp_call")


def sources(program: Any, inputs: list[int | None] | None = None) -> list[int | None]:
    """For each output of a jaxpr, the number of the input that it is sure to equal, or None.

    `inputs` gives the numbers of an inner jaxpr's inputs, of which several may be the same.
    """
    numbers = range(len(program.invars)) if inputs is None else inputs
    known: dict[int, int | None] = dict(zip(map(id, program.invars), numbers, strict=True))
    for equation in program.eqns:
        outputs = _passed_on(equation, [known.get(id(x)) for x in equation.invars])
        known.update(zip(map(id, equation.outvars), outputs, strict=False))
    return [known.get(id(x)) for x in program.outvars]


def _passed_on(equation: Any, inputs: list[int | None]) -> list[int | None]:
    name = equation.primitive.name
    if name in ("jit", "pjit"):
        return sources(equation.params["jaxpr"].jaxpr, inputs)
    if name == "cond":  # its first input chooses the branch, as does that of `select_n`
        branches = [sources(branch.jaxpr, inputs[1:]) for branch in equation.params["branches"]]
        return [_if_all_agree(choices) for choices in zip(*branches, strict=True)]
    if name == "select_n":
        return [_if_all_agree(inputs[1:])]
    if name in ("convert_element_type", "copy"):
        return inputs if equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype else []
    return []


def _if_all_agree(choices: Sequence[int | None]) -> int | None:
    return choices[0] if len(set(choices)) == 1 else None


def inputs_of_draws(program: Any) -> list[frozenset[int]]:
    """For each random draw in a jaxpr, the numbers of the inputs that its key may depend on."""
    draws: list[frozenset[int]] = []
    _follow(program, [frozenset({number}) for number in range(len(program.invars))], draws)
    return draws


def _follow(
    program: Any, inputs: list[frozenset[int]], draws: list[frozenset[int]]
) -> list[frozenset[int]]:
    """What each output may depend on, given that of each input. It appends to `draws`."""
    known = dict(zip(map(id, program.invars), inputs, strict=True))
    for equation in program.eqns:
        own_inputs = [known.get(id(x), frozenset()) for x in equation.invars]
        everything = frozenset().union(*own_inputs)
        outputs, name = [everything] * len(equation.outvars), equation.primitive.name
        if name in _DRAWS:
            draws.append(own_inputs[0])
        for inner in _inner_programs(equation):
            if name in ("jit", "pjit"):
                outputs = _follow(inner, own_inputs, draws)
            elif name == "cond":
                _follow(inner, own_inputs[1:], draws)
            else:
                _follow(inner, [everything] * len(inner.invars), draws)
        known.update(zip(map(id, equation.outvars), outputs, strict=True))
    return [known.get(id(x), frozenset()) for x in program.outvars]


def is_elementwise(program: Any) -> bool:
    """Whether it is sure that no number of an array meets any other number of that array."""
    return all(
        all(map(is_elementwise, _inner_programs(equation)))
        if equation.primitive.name in _CALLS
        else equation.primitive.name in _ELEMENTWISE.split()
        for equation in program.eqns
    )


def _inner_programs(equation: Any) -> list[Any]:
    groups = (x if isinstance(x, tuple) else (x,) for x in equation.params.values())
    programs = [x for group in groups for x in group if isinstance(x, ClosedJaxpr | Jaxpr)]
    return [getattr(x, "jaxpr", x) for x in programs]
