"""Paths on a disk or in a bucket, and writes that either happen whole or not at all."""

import json
import os
import re
import tempfile
import uuid
from pathlib import Path
from typing import Any, cast

_REMOTE = re.compile(r"([a-z][a-z0-9]+):(//?)(.*)")  # `Path` makes one slash of the two
_WORDS = {"Infinity": "1e999", "NaN": "null"}
_STRING_OR_WORD = re.compile(r'"(?:\\.|[^"\\])*"|Infinity|NaN')


def as_path(name: str | Path) -> Path:
    remote = _REMOTE.fullmatch(os.fspath(name))
    if remote is None or (remote[2] == "/" and Path(f"{remote[1]}:").is_dir()):
        return Path(name)
    if remote[1] != "gs":
        raise ValueError(f"cannot use {name}: of remote paths, only gs:// is supported")
    from etils import epath  # which Orbax uses too

    return cast(Path, epath.Path(f"gs://{remote[3]}"))


def is_in_bucket(path: Path) -> bool:
    return os.fspath(path).startswith("gs://")


def as_json(value: Any, indent: int | None = None) -> str:
    """Standard JSON, which has no word for infinity but a number that is read as such."""

    def plain(other: Any) -> Any:
        return other.tolist() if hasattr(other, "tolist") else str(other)

    text = json.dumps(value, indent=indent, default=plain)
    return _STRING_OR_WORD.sub(lambda found: _WORDS.get(found[0], found[0]), text) + "\n"


def write_whole(path: Path, content: bytes | str) -> None:
    content = content.encode() if isinstance(content, str) else content
    if is_in_bucket(path):  # where an object appears only once it is whole
        path.write_bytes(content)
        return
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    """Fails now, not after the long work whose result goes to `path`."""
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    try:
        if is_in_bucket(path):
            probe = path.parent / f".{uuid.uuid4().hex}"  # other hosts may be checking too
            probe.write_bytes(b"")
            probe.unlink()
        else:
            tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror or error}") from error
