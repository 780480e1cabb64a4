"""Gives a package a second name, without a second copy of its classes."""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def alias_package(alias: str, name: str) -> None:
    """Makes `import alias.x` give the very module that `import name.x` gives."""
    sys.modules[alias] = importlib.import_module(name)
    sys.meta_path.insert(0, _Submodules(alias, name))


class _Submodules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, alias: str, name: str) -> None:
        self._alias, self._name = alias, name

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, dot, _ = fullname.partition(".")
        is_ours = package == self._alias and sys.modules.get(package) is sys.modules[self._name]
        if dot and is_ours and importlib.util.find_spec(self._real_name(fullname)):
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._real_name(module.__name__))

    def _real_name(self, fullname: str) -> str:
        return self._name + fullname.removeprefix(self._alias)
