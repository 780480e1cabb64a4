"""Keeps compiled programs on disk, in a folder that stays small and sound.

JAX never replaces an entry that it cannot read. Its own limit on the size reads a file for every
entry at every write, and fails for good once one of those files is missing.
"""

import contextlib
import tempfile
from pathlib import Path

import jax
import platformdirs

from mcts_jax._base import compat

_MOST_BYTES = 2**30
_LAST_CHECK = "last-check"  # a file; the entries that are older than it have been found sound


def use_disk_cache(folder: str | Path | None = None) -> Path:
    """Lets later processes load the programs that this one compiles, as the commands do.

    Call it before the first search. It drops damaged entries, and those that were used longest ago
    if there is over 1 GiB.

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
    compat.forget_cache_folder()
    return folder


def _tidy(folder: Path) -> None:
    marker = folder / _LAST_CHECK
    checked_until = marker.stat().st_mtime if marker.exists() else 0
    marker.touch()
    entries = {path: path.stat() for path in folder.glob("jit_*-cache")}
    room = _MOST_BYTES
    for path in sorted(
        entries, key=lambda path: -max(entries[path].st_atime, entries[path].st_mtime)
    ):
        room -= entries[path].st_size
        is_new = entries[path].st_mtime >= checked_until
        if room < 0 or (is_new and not compat.is_whole_cache_entry(path.read_bytes())):
            path.unlink()
