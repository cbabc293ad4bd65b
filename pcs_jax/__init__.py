"""Predictive Correlation Screening: which of very many variables predict the responses?

__init__.pyi lists the public names. Each is imported on first use, so that embedding a kernel never
pays for pandas or matplotlib.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
