"""Where variables lie on the genome, as columns of a table."""

from typing import TypeAlias

import numpy as np
import pandas as pd

Column: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray


def describe(loci: pd.DataFrame | None, columns: np.ndarray) -> dict[str, Column]:
    """Those that are known of `chromosome`, `position` and the counted `allele`."""
    table: dict[str, Column] = {}
    for name in "chromosome", "position", "allele":
        if loci is None or name not in loci:
            continue
        values = np.asarray(loci[name].array.take(columns))
        table[name] = pd.array(values.round(), "Int64") if name == "position" else values
    return table
