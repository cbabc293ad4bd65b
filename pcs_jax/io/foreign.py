"""Other libraries' frames and tensors, as pandas and NumPy objects."""

from typing import Any

from pcs_jax.core.source import is_sparse
from pcs_jax.errors import InputError, import_for
from pcs_jax.lazy import pd


def localised(value: Any) -> Any:
    """Convert what would lose its labels or fail in `numpy.asarray`. Leave all else as it is."""
    kind = type(value)
    if hasattr(kind, "detach") and not getattr(value, "is_sparse", False):  # a PyTorch tensor
        value = value.detach().cpu()
        return value.float() if value.is_floating_point() and value.element_size() < 4 else value
    if hasattr(kind, "todense") and not is_sparse(value):
        raise InputError(
            f"A sparse {kind.__name__} cannot be read. Convert it to a SciPy sparse array, or call "
            "its todense()."
        )
    if hasattr(kind, "to_pandas") or isinstance(value, pd.DataFrame | pd.Series):
        return value
    if hasattr(kind, "compute") and hasattr(kind, "index"):  # Dask's, which keep their index
        return value.compute()
    return _collected(value) if hasattr(kind, "columns") and not hasattr(value, "dtype") else value


def _collected(frame: Any) -> "pd.DataFrame":
    narwhals = import_for(f"Reading a {type(frame).__name__}", "narwhals")
    known = narwhals.from_native(frame, pass_through=True)
    if known is frame:
        raise InputError(f"A {type(frame).__name__} cannot be read. Convert it to a pandas frame.")
    return known.lazy().collect().to_pandas()
