"""A folder that stands in for Google Cloud Storage, under every library that would reach it."""

import os
import socket

from etils.epath import backend, gpath
from fsspec.implementations.local import LocalFileSystem


def install(monkeypatch, root):
    """A name that is missing from a library fails the test here, before any path is opened."""
    from orbax.checkpoint._src.path import gcs_utils

    class Bucket(LocalFileSystem):
        cachable = False

        @classmethod
        def _strip_protocol(cls, path):
            return os.fspath(path).replace("gs://", f"{root}/").rstrip("/")

        def glob(self, path, **options):
            return [x.removeprefix(f"{root}/") for x in super().glob(path, **options)]

    def refuse(*_):
        raise AssertionError("a test tried to reach the network")

    def store(path, **_):
        return {"driver": "file", "path": Bucket._strip_protocol(path)}

    monkeypatch.setenv("EPATH_USE_TF", "0")
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(backend.fsspec_backend, "fs", lambda path: Bucket(auto_mkdir=True))
    monkeypatch.setattr(gpath, "_is_zonal_gcs_bucket", lambda _: False, raising=False)
    monkeypatch.setattr(gcs_utils, "get_kvstore_for_gcs", store)
    monkeypatch.setattr(gcs_utils, "is_hierarchical_namespace_enabled", lambda _: False)
    monkeypatch.setattr(gcs_utils, "is_zonal_bucket", lambda _: False, raising=False)
