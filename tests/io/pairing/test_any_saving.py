"""However a study is saved, it is read as the clean one or refused."""

import numpy as np
import pandas as pd
import pytest

import pcs_jax as pcs
from tests.cases import some_slow
from tests.io.common import load

IDS = {
    "words": lambda n: [f"S{i}" for i in range(n)],
    "numbers": lambda n: [str(700 + 3 * i) for i in range(n)],
    "from 1": lambda n: [str(i + 1) for i in range(n)],
    "padded": lambda n: [f"{i:03}" for i in range(n)],
}


def clean_study(rng):
    n, p = rng.integers(6, 30), rng.integers(3, 40)
    ids = IDS[rng.choice(list(IDS))](n)
    values = rng.normal(size=(n, p)).round(3) if rng.random() < 0.7 else rng.poisson(300, (n, p))
    x = pd.DataFrame(values, ids, [f"gène{j}" for j in range(p)])
    y = pd.DataFrame(
        {"trait": rng.normal(size=n).round(8), "group": rng.choice(["a", "b"], n)}, ids
    )
    return x, y


def saved(frame, path, rng):
    """With its rows and columns shuffled, and in one of the many forms that people give it."""
    frame = frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])]
    name = rng.choice(["sample", "ID", "mouse", "Animal_ID"])
    transposing = rng.choice(["no", "before", "after"], p=[0.6, 0.3, 0.1])
    if transposing == "before":
        frame, name = frame.T, rng.choice(["gene", "locus"])
    numbered = True
    if rng.random() < 0.7:
        labels, frame = frame.index, frame.reset_index(drop=True)
        frame.insert(rng.integers(frame.shape[1] + 1), name, labels)
        frame.index += rng.integers(2)
        numbered = rng.random() < 0.5
    separator = rng.choice([",", "\t", ";"])
    form = {"sep": separator, "encoding": rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])}
    if transposing == "after":
        frame.T.to_csv(path, header=numbered, **form)
    else:
        frame.to_csv(path, index=numbered, **form)
    return path


def is_clean(study, x, y):
    got = pd.DataFrame(study.x.source.read_floats(), study.y.values[:, 0], study.x.column_names)
    want = x.set_axis(y["trait"]).astype(float)
    return got.sort_index().sort_index(axis=1).equals(want.sort_index().sort_index(axis=1))


# For each seed, the savings that are refused, with words from the cause that the message gives.
REFUSED = {
    0: {19: "leading zeros", 38: "two ways"},
    1: {10: "two ways", 21: "rows and the columns", 23: "two ways"},
    2: {
        **dict.fromkeys([7, 15, 39], "no column named 'trait'"),  # it stands where a header would
        23: "no sample id in common",
        24: "rows and the columns",
    },
}


@pytest.mark.parametrize("seed", some_slow(REFUSED, quick=1))
def test_any_saving(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for saving in range(40):
        x, y = clean_study(rng)
        files = saved(x, tmp_path / "x.csv", rng), saved(y, tmp_path / "y.csv", rng)
        if saving in REFUSED[seed]:
            with pytest.raises(pcs.InputError, match=REFUSED[seed][saving]):
                load(*files, response="trait")
        else:
            assert is_clean(load(*files, response="trait"), x, y), saving
