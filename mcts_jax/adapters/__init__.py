"""Bridges to other libraries, each imported on first use so that none needs the others."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
