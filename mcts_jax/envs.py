"""Finds the games of a checkout in its folder `envs`. A wheel has that folder in this place."""

from pathlib import Path

import lazy_loader

_FOLDER = Path(__file__).parents[1] / "envs"

__path__ = [str(_FOLDER)]
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, str(_FOLDER / "__init__.pyi"))
