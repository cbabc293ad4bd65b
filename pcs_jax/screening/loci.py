"""Where variables lie on the genome, as columns of a table."""

from typing import Any

import numpy as np
import pandas as pd


def describe(loci: pd.DataFrame | None, columns: np.ndarray) -> dict[str, Any]:
    """Those that are known of `chromosome`, `position` and the counted `allele`."""
    table: dict[str, Any] = {}
    for name in "chromosome", "position", "allele":
        if loci is None or name not in loci:
            continue
        values = np.asarray(loci[name].array.take(columns))
        table[name] = pd.array(values.round(), "Int64") if name == "position" else values
    return table
