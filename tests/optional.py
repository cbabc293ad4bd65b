"""The packages that a bare node may lack. A test that needs a missing one is skipped.

Tests take these modules from here, so that each is imported only when a test first uses it.
"""

import importlib

# With those that only the package itself, or pandas, imports.
PACKAGES = {
    *(
        "anndata",
        "beartype",
        "bed_reader",
        "bracex",
        "cyvcf2",
        "faiss",
        "flatbuffers",
        "h5py",
        "mpmath",
    ),
    *("openpyxl", "pgenlib", "polars", "python_calamine", "statsmodels", "zarr", "zlib_ng"),
}


class LazyModule:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith(("_", "pytest")):  # as pytest asks of everything that it collects
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


anndata = LazyModule("anndata")
bed_reader = LazyModule("bed_reader")
cyvcf2 = LazyModule("cyvcf2")
h5py = LazyModule("h5py")
mpmath = LazyModule("mpmath")
pgenlib = LazyModule("pgenlib")
pl = LazyModule("polars")
sm = LazyModule("statsmodels.api")
zarr = LazyModule("zarr")


def missing_package(error):
    """The name of the optional package whose absence led to this error, or None."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError):
            package = str(error.name).partition(".")[0]
            return package if package in PACKAGES else None
        error = error.__cause__ or error.__context__
    return None
