"""Chooses between equivalent programs, by the platform that is being compiled for."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from mcts_jax._base.pytree import any_lane, vary_together, while_loop

S = TypeVar("S")
T = TypeVar("T")

_FURTHER_STEPS = 8  # of a GPU between two tests for a fixed point


def known_platform() -> str | None:
    """Only a mesh tells the platform while a program is traced."""
    device = jax.sharding.get_abstract_mesh().abstract_device
    if device is None:
        return None
    kind = device.device_kind
    return "cpu" if kind == "cpu" else "tpu" if kind.startswith("TPU") else "gpu"


def expected_platform() -> str:
    """For sizes, which are chosen before any program is traced."""
    return known_platform() or jax.default_backend()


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


def in_strides(
    going: Callable[[T], Any],
    step: Callable[[T], T],
    start: T,
    *,
    gpu_steps: int,
    like: Any,
    unroll: int = 1,
) -> T:
    """`while_loop`, for a step that changes nothing once it is no longer `going`.

    A GPU waits for the host at each test of a loop, so it takes `gpu_steps` between two tests.
    It launches `unroll` of them at a time.
    """
    step = jax.jit(step, inline=True)  # so that it is traced once

    def run(steps: int) -> T:
        def stride(now: T) -> T:
            if steps == 1:
                return step(now)
            return lax.fori_loop(0, steps, lambda _, x: step(x), now, unroll=unroll)

        return while_loop(lambda now: any_lane(going(now)), stride, start, like)

    return by_platform(run, cpu=1, gpu=gpu_steps, tpu=1)


def unrolled_on_gpu(scan: Callable[..., T], *arguments: Any) -> T:
    """Calls `lax.scan` or `lax.fori_loop`, for a short loop with a small body.

    A GPU's host launches each turn of a loop. If a turn has fewer than five kernels, XLA makes no
    CUDA graph of it, and the host launches each kernel.
    """

    def run(unroll: bool) -> T:
        return scan(*arguments, unroll=unroll)

    return by_platform(run, cpu=False, gpu=True, tpu=False)


def fixed_point(
    step: Callable[[T], T], start: T, differ: Callable[[T, T], Any], *, usual_steps: int, like: Any
) -> T:
    """Applies a small `step` until it changes nothing. A GPU first takes the `usual_steps`."""
    step, start = jax.jit(step, inline=True), vary_together(start, like)  # so it is traced once

    def stride(steps: int, carry: tuple[T, Any]) -> tuple[T, Any]:
        before, after = last_two(step, carry[0], steps)
        return after, differ(before, after)

    def run(is_gpu: bool) -> T:
        first = stride(usual_steps, (start, True)) if is_gpu else (start, True)
        further = functools.partial(stride, _FURTHER_STEPS if is_gpu else 1)
        return while_loop(lambda carry: any_lane(carry[1]), further, first)[0]

    return by_platform(run, cpu=False, gpu=True, tpu=False)


def last_two(step: Callable[[T], T], start: T, steps: int) -> tuple[T, T]:
    """Takes so many steps with no loop: what was there before the last one, and after it."""
    if steps > 1:
        start = lax.fori_loop(1, steps, lambda _, now: step(now), start, unroll=True)
    return start, step(start)
