"""Keeps compiled programs on disk, in a folder that stays small.

JAX's own limit on the size reads a file for every entry at every write, and fails for good once
one of those files is missing.
"""

import contextlib
import tempfile
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 2**30


def use_disk_cache(folder: str | Path | None = None) -> Path:
    """Lets later processes load the programs that this one compiles, as the commands do.

    Call it before the first search. If there is over 1 GiB, it drops the programs that were used
    longest ago.

    Args:
        folder: where they are kept, such as on a Colab user's Drive. By default it is `mcts_jax` in
            your user cache folder.

    Returns:
        The folder.

    Raises:
        OSError: if it cannot be written to.
    """
    folder = Path(folder or platformdirs.user_cache_dir("mcts_jax")).expanduser().resolve()
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    with contextlib.suppress(FileNotFoundError):  # another process is tidying it too
        _tidy(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # small ones add up
    compilation_cache.reset_cache()  # JAX looks for a folder only at its first compilation
    return folder


def _tidy(folder: Path) -> None:
    entries = {path: path.stat() for path in folder.glob("jit_*-cache")}
    room = _MOST_BYTES
    for path in sorted(entries, key=lambda x: -max(entries[x].st_atime, entries[x].st_mtime)):
        room -= entries[path].st_size
        if room < 0:
            path.unlink()
