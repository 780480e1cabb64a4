"""The games of the top-level folder `envs`, under a name that no package of a user's can hide."""

from pathlib import Path

import lazy_loader

_FOLDER = Path(__file__).parents[1] / "envs"

__path__ = [str(_FOLDER)]
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, str(_FOLDER / "__init__.pyi"))
