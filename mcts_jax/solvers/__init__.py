"""The searches that `solve` can run, the schedules that share time among them, and their names."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
