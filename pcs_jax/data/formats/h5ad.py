"""AnnData: X, with `obs` as the sample sheet."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from pcs_jax.data.memory import from_frame, from_object, from_store
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError, import_extra


def read(path: Path) -> Table:
    anndata = import_extra("anndata", ".h5ad files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the old layout and repeated names, both handled
        try:
            return from_anndata(anndata.read_h5ad(path, backed="r"), path.name)
        except (KeyError, TypeError) as error:
            raise InputError(f"{path} is not an AnnData file with a matrix X ({error}).") from error


def from_anndata(data: Any, name: str) -> Table:
    x = data.X
    if x is None:
        raise InputError(f"{name} has no matrix X. Copy the layer that you want into X.")
    if not hasattr(x, "to_memory"):
        table = from_object(x, name)
    elif x.format == "csc":
        table = from_store(x, name)
    else:  # a run of columns is scattered over all of a CSR file
        table = from_object(x.to_memory(), name)
    sheet = from_frame(data.obs, f"{name} (obs)") if data.obs.shape[1] else None
    return replace(
        table, rows=data.obs_names, columns=data.var_names, orientation="fixed", sheet=sheet
    )
