"""Stacked states as an .npz file, with an array for each field."""

import io
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mcts_jax._base.arrays import from_stored, is_key, to_stored
from mcts_jax._base.files import as_path, write_whole
from mcts_jax.environment import batched
from mcts_jax.environment.conformance import prepare
from mcts_jax.environment.instance import one_state
from mcts_jax.environment.protocol import Environment, States

_DEALT = 64  # states, to see which fields are the same at every start


def save_states(path: str | Path, states: States) -> None:
    """Writes a batch of states, for `load_states` and for the flag `--instances`.

    Args:
        path: the .npz file. It may start with gs://.
        states: [B ...] the states.
    """
    arrays: Any = {name: np.asarray(to_stored(x)) for name, x in _by_name(states).items()}
    np.savez(content := io.BytesIO(), **arrays)
    write_whole(as_path(path), content.getvalue())


def load_states(path: str | Path, env: Environment) -> States:
    """Reads a batch of a game's states. Nothing is unpickled.

    Args:
        path: an .npz file with an array [B ...] for each field of the state, by its name. The last
            part of a nested name will do, and the members of a plain tuple are `arr_0`, `arr_1` and
            so on. It may leave out random keys, and the fields that are the same at every start.
        env: the game.

    Returns:
        [B ...] the states.

    Raises:
        ValueError: if the file is damaged, or does not fit the game.
    """
    prepare(env)
    stored, wanted = _arrays_in(path), _by_name(one_state(env))
    found = {}
    for name, like in wanted.items():
        short = name.rpartition(".")[2]
        is_unique = sum(other.rpartition(".")[2] == short for other in wanted) == 1
        if (own := name if name in stored or not is_unique else short) in stored:
            found[name] = _converted(stored.pop(own), like, f"{path}: {own}")
    if len(counts := {len(array) for array in found.values()}) != 1 or 0 in counts:
        raise ValueError(
            f"{path} must have equally many rows, at least one, in {', '.join(wanted)}"
        )
    if found.keys() != wanted.keys():
        found = _left_out(env, wanted.keys() - found.keys(), counts.pop(), stored, path) | found
    return jax.tree.unflatten(jax.tree.structure(one_state(env)), [found[x] for x in wanted])


def _by_name(states: States) -> dict[str, Any]:
    named = jax.tree.leaves_with_path(states)
    names = (jax.tree_util.keystr(path, simple=True, separator=".") or "0" for path, _ in named)
    return {"arr_" * x.isdigit() + x: leaf for x, (_, leaf) in zip(names, named, strict=True)}


def _arrays_in(path: str | Path) -> dict[str, np.ndarray]:
    try:
        return dict(
            np.lib.npyio.NpzFile(io.BytesIO(as_path(path).read_bytes()), allow_pickle=False)
        )
    except (ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is no .npz file of numbers: {error}") from error


def _converted(array: np.ndarray, like: Any, place: str) -> Any:
    """To the game's own type, which must hold its numbers."""
    stored = jax.eval_shape(to_stored, like)
    if not array.ndim or array.shape[1:] != stored.shape:
        raise ValueError(
            f"{place} has the shape {array.shape}, and this game needs {stored.shape} for each "
            "state. If the game has another size, give that as one of its options"
        )
    if array.dtype.kind == "V" and array.dtype.itemsize == stored.dtype.itemsize:
        array = array.view(stored.dtype)  # NumPy's files have no name for bfloat16
    with np.errstate(all="ignore"):
        converted = array.astype(stored.dtype)
    is_float = jax.dtypes.issubdtype(stored.dtype, np.floating)
    is_kept = np.isinf(converted) == np.isinf(array) if is_float else converted == array
    if not is_kept.all():
        raise ValueError(f"{place} holds {array[~is_kept][0]}, which is no {stored.dtype}")
    return from_stored(converted, like)


def _left_out(
    env: Environment, names: set[str], count: int, unused: dict[str, np.ndarray], path: Any
) -> dict[str, Any]:
    """The fields that a file lacks, as `init` deals them."""
    deal = jax.jit(lambda: batched.initial_states(env, jax.random.key(0), max(count, _DEALT)))
    dealt = {name: x for name, x in _by_name(deal()).items() if name in names}
    for name, array in dealt.items():
        is_dice = is_key(array) or (name.endswith("key") and array.dtype == np.uint32)
        is_misnamed = any(x.shape[1:] == array.shape[1:] != () for x in unused.values())
        if not is_dice and (is_misnamed or (array != array[:1]).any()):
            others = f", and the game has no {', '.join(unused)}" * bool(unused)
            raise ValueError(f"{path} has no array {name}{others}")
    return {name: array[:count] for name, array in dealt.items()}
