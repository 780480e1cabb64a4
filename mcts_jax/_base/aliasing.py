"""Gives a package a second name, without a second copy of its classes."""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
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
        if not (dot and is_ours):
            return None
        if fullname.count(".") == 1 and (own := PathFinder.find_spec(fullname, self._hidden())):
            return own
        parent = fullname.rpartition(".")[0]
        is_below_ours = sys.modules[parent].__name__.startswith(self._name)
        if is_below_ours and importlib.util.find_spec(self._real_name(fullname)):
            return ModuleSpec(fullname, self)
        return None

    def _hidden(self) -> list[str]:
        """The user's folders of this name. Without an __init__.py they lose to any package."""
        folders = (Path(entry, self._alias) for entry in sys.path)
        return [str(x) for x in folders if x.is_dir() and not (x / "__init__.py").exists()]

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._real_name(module.__name__))

    def _real_name(self, fullname: str) -> str:
        return self._name + fullname.removeprefix(self._alias)
