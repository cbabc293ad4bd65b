"""Equal groups of samples by their predicted risk, whose survival can then be compared."""

import numpy as np
import pandas as pd

_FEWEST_FOR_THIRDS = 60


def risk_groups(risk: np.ndarray, models: np.ndarray) -> dict[str, np.ndarray]:
    """A mask for each half or third, by name. A risk is ranked among those of its own model."""
    names = ["low", "middle", "high"] if len(risk) >= _FEWEST_FOR_THIRDS else ["low", "high"]
    risks = pd.Series(risk).groupby(models)
    groups = (len(names) * (risks.rank() - 0.5) / risks.transform("size")).to_numpy(int)
    return {names[group]: groups == group for group in np.unique(groups)}
