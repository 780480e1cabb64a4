"""XLA's real TPU and CUDA compilers, with no device, and what their programs hold.

`python -m benchmarks.compilers` installs both (600 MB each) into the user's cache folder. With
`tpu` or `cuda`, it installs only that one.
"""

import math
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

NAMES = {"tpu": "TPU v5e", "cuda": "A100"}

_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 85 * 10**9,
    "cuda_compute_capability": "{ major: 8 }",
    "driver_version": '"12.9.0"',  # with no versions, XLA keeps cuBLAS out of CUDA graphs
    "runtime_version": '"12.9.0"',
}
_T4 = {
    "core_count": 40,
    "threads_per_core_limit": 1024,
    "shared_memory_per_block_optin": 64 * 1024,
    "shared_memory_per_core": 64 * 1024,
    "l2_cache_size": 4 * 2**20,
    "memory_bandwidth": 320 * 10**9,
    "device_memory_size": 16 * 10**9,
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
}
_MOVERS = {"copy", "reshape", "transpose"}
_OPERATION = re.compile(r"\s*(?:ROOT )?\S+ = (?P<shape>.*?) (?P<kind>[a-z-]+)\(")


def folder_of(platform: str) -> Path:
    return platformdirs.user_cache_path("mcts_jax") / f"{platform}-{metadata.version('jax')}"


def install(platform: str) -> None:
    if (folder := folder_of(platform)).exists():
        return
    packages = [f"jax-cuda12-pjrt=={metadata.version('jax')}", "nvidia-cuda-nvcc-cu12"]
    if platform == "tpu":
        wanted = (x.partition(";")[0] for x in metadata.requires("jax") or [])
        packages = [next(x for x in wanted if x.startswith("libtpu"))]
    partial = folder.with_name(f"{folder.name}.partial")
    pip = ["pip", "install", "--quiet", "--no-deps", "--upgrade", "--target", str(partial)]
    subprocess.run([sys.executable, "-m", *pip, *packages], check=True)
    partial.rename(folder)


def absent_devices(platform: str, *, is_t4: bool = False) -> list[Any]:
    """Four TPU chips or one GPU to compile for. It must come before any other use of JAX."""
    if not (folder := folder_of(platform)).exists():
        sys.exit("install the compilers first: python -m benchmarks.compilers")
    os.environ["JAX_PLATFORMS"] = "cpu"
    if platform == "tpu":
        os.environ["TPU_SKIP_MDS_QUERY"] = "1"  # it would look for a cloud's metadata server
        os.environ["TPU_LIBRARY_PATH"] = str(folder / "libtpu" / "libtpu.so")
        os.environ["TPU_ACCELERATOR_TYPE"] = "v5litepod-4"
        os.environ["TPU_WORKER_HOSTNAMES"] = "localhost"
        from jax.experimental.topologies import get_topology_desc

        return list(get_topology_desc("v5e:2x2", "tpu").devices)

    flags = {"cuda_data_dir": folder / "nvidia" / "cuda_nvcc", "autotune_level": 0}
    flags["enable_triton_gemm"] = "false"
    os.environ["XLA_FLAGS"] = " ".join(f"--xla_gpu_{name}={x}" for name, x in flags.items())
    from jax._src import lib, xla_bridge  # the public way needs a GPU

    (plugin,) = folder.glob("jax_plugins/*/xla_cuda_plugin.so")
    xla_bridge.register_plugin("cuda", library_path=str(plugin))
    lib.xla_client.initialize_pjrt_plugin("cuda")
    device = " ".join(f"{name}: {x}" for name, x in (_A100 | _T4 if is_t4 else _A100).items())
    target = (
        f'gpu_device_info {{ {device} }} platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 9 }"
    )
    topology = xla_bridge._topology_factories["cuda"](
        "a100", target_config=target, topology="1x1x1"
    )
    return topology._make_compile_only_devices()


class Loop(NamedTuple):
    depth: int  # 0 for what is in no loop
    copies: list[tuple[int, str]]  # the size and the shape of each array that is only moved


def loops_of(program: str) -> list[Loop]:
    """From the text of a compiled program. The branches of a loop count as part of it."""
    bodies, entry = dict[str, list[str]](), ""
    for line in program.splitlines():
        if header := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
            body = bodies[header[2]] = []
            entry = header[2] if header[1] else entry
        elif bodies and line.startswith(" "):
            body.append(line)

    def operations(name: str) -> Iterator[tuple[str, str, str]]:
        for line in bodies[name]:
            if found := _OPERATION.match(line):
                yield found["kind"], found["shape"], line
                if found["kind"] in ("conditional", "call"):
                    for called in re.findall(r"%([\w.-]+)", line[found.end() :]):
                        yield from operations(called) if called in bodies else ()

    def walk(name: str, depth: int) -> Iterator[Loop]:
        found = list(operations(name))
        copies = [_sized(shape) for kind, shape, line in found if _only_moves(kind, line, bodies)]
        yield Loop(depth, copies)
        for kind, _, line in found:
            if kind == "while":
                yield from walk(re.findall(r"body=%?([\w.-]+)", line)[0], depth + 1)

    return list(walk(entry, 0))


def _only_moves(kind: str, line: str, bodies: dict[str, list[str]]) -> bool:
    """A GPU wraps a copy in a fusion of its own."""
    if kind != "fusion":
        return kind in _MOVERS
    inside = bodies[re.findall(r"calls=%?([\w.-]+)", line)[0]]
    kinds = {found["kind"] for found in map(_OPERATION.match, inside) if found}
    return kinds <= _MOVERS | {"parameter", "bitcast", "tuple"}


def _sized(shapes: str) -> tuple[int, str]:
    kind, sides = re.findall(r"(\w+)\[([\d,]*)\]", shapes)[0]
    return math.prod(int(side) for side in sides.split(",") if side), f"{kind}[{sides}]"


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        install(name)
