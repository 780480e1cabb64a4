"""Pictures. Each `plot_` function returns a Matplotlib figure, which notebooks show as it is."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
