"""What decides a training run: a method, a network, a loss and an optimiser, each with its options.

These modules import JAX only when they build something, so that `train.py --help` is quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
