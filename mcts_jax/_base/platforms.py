"""Chooses between equivalent programs, by the platform that is being compiled for."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from mcts_jax._base.mapped import any_lane
from mcts_jax._base.pytree import vary_together, while_loop

S = TypeVar("S")
T = TypeVar("T")


def known_platform() -> str | None:
    """Only a mesh tells the platform while a program is traced."""
    device = jax.sharding.get_abstract_mesh().abstract_device
    if device is None:
        return None
    kind = device.device_kind
    return "cpu" if kind == "cpu" else "tpu" if kind.startswith("TPU") else "gpu"


def is_for_a_tpu() -> bool:
    """For sizes, which are chosen before any program is traced."""
    return (known_platform() or jax.default_backend()) == "tpu"


def by_platform(function: Callable[[S], T], *, cpu: S, gpu: S, tpu: S) -> T:
    """`function` of the platform's setting. If need be each is traced, and lowering keeps one."""
    if platform := known_platform():
        return function({"cpu": cpu, "gpu": gpu, "tpu": tpu}[platform])
    branches = {setting: functools.partial(function, setting) for setting in (cpu, gpu, tpu)}
    if len(branches) == 1:
        return function(cpu)
    others = {name: branches[x] for name, x in (("cpu", cpu), ("tpu", tpu)) if x != gpu}
    return lax.platform_dependent(**others, default=branches[gpu])


def cpu_or_accelerator(on_cpu: Callable[[], T], on_accelerator: Callable[[], T]) -> T:
    return by_platform(lambda chosen: chosen(), cpu=on_cpu, gpu=on_accelerator, tpu=on_accelerator)


def others_or_tpu(elsewhere: Callable[[], T], on_tpu: Callable[[], T]) -> T:
    return by_platform(lambda chosen: chosen(), cpu=elsewhere, gpu=elsewhere, tpu=on_tpu)


@functools.partial(jax.jit, inline=True)  # so that equal shapes are traced once
def unfused(array: jax.Array) -> jax.Array:
    """Keeps a CPU from copying the work behind `array` into each of its readers."""
    return cpu_or_accelerator(lambda: lax.optimization_barrier(array), lambda: array)


def may_be_sharded(batch: jax.Array) -> bool:
    """Whether XLA may split a batch over devices. An index into all of it would then gather it."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes:
        return mesh.manual_axes != mesh.axis_names
    # A program may also be compiled ahead of time, for devices that this host lacks.
    return jax.device_count() > 1 or jax.typeof(batch).sharding.mesh.size > 1


def iterate(
    step: Callable[[T], T], start: T, goes_on: Callable[[T, T], Any], *, gpu_steps: int, like: Any
) -> T:
    """Applies `step` until `goes_on(before, after)` is false. Further steps must change nothing.

    A GPU waits for the host at each test of a loop, so it takes `gpu_steps` to a test, and
    makes no test before the first.
    """
    step, start = jax.jit(step, inline=True), vary_together(start, like)  # so it is traced once

    def run(is_gpu: bool) -> T:
        steps = gpu_steps if is_gpu else 1

        def stride(carry: tuple[T, Any]) -> tuple[T, Any]:
            before = carry[0]
            if steps > 1:
                before = lax.fori_loop(1, steps, lambda _, now: step(now), before)
            return (after := step(before)), goes_on(before, after)

        first = stride((start, True)) if is_gpu else (start, True)
        return while_loop(lambda carry: any_lane(carry[1]), stride, first)[0]

    return by_platform(run, cpu=False, gpu=True, tpu=False)
