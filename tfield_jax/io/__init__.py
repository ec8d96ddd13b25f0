"""Files in and out: tables, grids, maxima and saved models. See docs/files.md."""

import lazy_loader

# Names load on first use, so that a model needs no pandas to load, and a table no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
