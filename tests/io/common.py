import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from pcs_jax.io.study.load import load_study
from pcs_jax.notes import Notes
from pcs_jax.settings import Settings

X = pd.DataFrame(
    np.random.default_rng(0).standard_normal((6, 9)).round(3),
    [f"S{i}" for i in range(6)],
    [f"g{j}" for j in range(9)],
)
SHEET = pd.DataFrame({"y": [0.5, 1, 2, 3, 5, 8], "group": list("aabbab")}, X.index)
SHUFFLE = [3, 0, 5, 1, 4, 2]


def load(x, y=None, covariates=None, notes=None, **options):
    return load_study(Settings(x, y, covariates, **options), notes or Notes())


def as_frame(traits):
    """Floats, with a categorical for each column of classes."""
    frame = pd.DataFrame(traits.values)
    for j, labels in traits.labels.items():
        frame[j] = pd.Categorical.from_codes(frame[j].fillna(-1).astype(int), labels)
    return frame.set_axis(traits.names, axis=1)


def check(study, x=X):
    """The study is X, with each sample's own response."""
    assert list(study.x.columns) == list(x.columns)
    assert_allclose(study.x.source.read_floats(), x)
    assert_allclose(study.y.values[:, 0], SHEET["y"][: len(x)])
