"""pandas and Arrow, imported on first use. That takes as long as screening a million variables,
and arrays without names need neither. Other inputs can be read in the meantime.

A module that takes them from here must not evaluate its annotations.
"""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["pa", "pc", "pd"]


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # tools probe any object in a module for such names
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    import pyarrow.compute as pc
else:
    pd, pa, pc = map(_Module, ("pandas", "pyarrow", "pyarrow.compute"))
