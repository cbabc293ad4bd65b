"""Signs in the values that they do not mean what they seem to."""

from __future__ import annotations

import difflib
import re
import unicodedata

import numpy as np

from pcs_jax.io.study.values import Traits
from pcs_jax.io.table import Table, or_numbers
from pcs_jax.lazy import pd
from pcs_jax.phrases import examples

_USUAL_CODES = (-9, -99, -999, -9999)
_MOST_SUSPECTS = 1000  # columns that get a closer look
_FAR = 3  # standard deviations of the other values
# The cells that are checked in an X that is not text, so that a small study stays quick.
_SAMPLED_CELLS = 50_000
_MOST_COMPARED_LABELS = 200
_NEAR_COPY = 0.8  # difflib's ratio
_GRADE = re.compile(
    r"(?<![^\W_])(?i:[IVX]+[A-C]?\d?|[A-Z])$"  # a grade as a word of its own,
    r"|(?<=[a-z])(?:[IVX]+[A-Ca-c]?|[A-Z])$|(?<=\d)[A-Za-z]$"  # or joined to one
)
_FEWEST_GENES = 50
_LARGEST_GENOTYPE = 4
_UNEVEN = 1.5  # the ratio of depths at the 90th and 10th percentiles
_BEYOND_CHANCE = 4  # times the variance that independent genes would give the depths
_TRACKS_DEPTH = 0.9


def trait_warnings(traits: Traits) -> list[str]:
    warnings = lone_codes(traits.values, traits.columns)
    for j, labels in traits.labels.items():
        if alike := _lookalikes(list(labels), traits.class_sizes(j)):
            warnings.append(
                f"In {str(traits.names[j])!r}, {examples(alike)} count as different classes. If "
                "they are one, spell them alike."
            )
    return warnings


def variable_warnings(x: Table, covariates: Traits) -> list[str]:
    """Warn of odd variables, from a sample of them, or from all if the table was read whole."""
    source, (n, p) = x.source, x.shape
    if not p or x.has_alleles:
        return []
    width = min(p, max(_SAMPLED_CELLS // n, _FEWEST_GENES))
    sample = source.read(0, width)
    warnings = []
    if source.missing_code is None:
        was_read_whole = source.in_memory and x.orientation != "usual"
        warnings += lone_codes(source.read() if was_read_whole else sample, x.columns)
    depth = _uneven_depth(sample) if width >= _FEWEST_GENES else None
    if depth is not None and not _is_adjusted_for(depth, covariates):
        warnings.append(
            f"{x.name} looks like raw counts of uneven depth: some samples have "
            f"{depth.max() / depth.min():.1f} times the reads of others, which moves every "
            "variable at once. Divide each sample by its size factor from DESeq2's median of "
            "ratios or edgeR's TMM, and take logs. Dividing by the total is not enough if a few "
            "abundant variables change."
        )
    return warnings


def lone_codes(values: np.ndarray, columns: pd.Index | None) -> list[str]:
    if not values.size or values.dtype.kind not in "if" or values.min() > max(_USUAL_CODES):
        return []
    suspects = np.flatnonzero(np.isin(np.fmin.reduce(values), _USUAL_CODES))
    found = {
        j: code for j in suspects[:_MOST_SUSPECTS] if (code := _lone_code(values[:, j])) is not None
    }
    if not found:
        return []
    code, names = next(iter(found.values())), or_numbers(columns, values.shape[1])
    return [
        f"{code} stands far from the other values of {examples(names[list(found)])}. If it means "
        f"a missing value, say so with missing_code={code} (--missing-code={code}), or make it NA."
    ]


def _lone_code(column: np.ndarray) -> int | None:
    coded = np.isin(column, _USUAL_CODES)
    others = column[~coded & np.isfinite(column)].astype(np.float64)
    code = int(column[coded].max())
    if len(others) < 2:
        return None
    is_far = others.min() >= 0 or others.min() - code > _FAR * others.std()
    return code if is_far else None


def _lookalikes(labels: list[str], sizes: np.ndarray) -> list[str]:
    """Find labels that differ only in case, spaces or form, or a lone label that is a near copy."""
    plain = ["".join(unicodedata.normalize("NFKC", label).lower().split()) for label in labels]
    alike = set(np.flatnonzero(pd.Index(plain).duplicated(keep=False)))
    if len(labels) <= _MOST_COMPARED_LABELS:
        for lone in np.flatnonzero(sizes == 1):
            for usual in np.flatnonzero(sizes > 1):
                is_another_grade = _grade(labels[lone]) != _grade(labels[usual])
                if not is_another_grade and _is_near_copy(plain[lone], plain[usual]):
                    alike |= {lone, usual}
    return [labels[i] for i in sorted(alike)]


def _grade(label: str) -> str:
    """The Roman numeral or letter in which a label ends, as in Stage IIb, T1a or Luminal A."""
    found = _GRADE.search(label.strip())
    return found[0].lower() if found else ""


def _is_near_copy(a: str, b: str) -> bool:
    """Whether one label looks like a misspelling of another. day1 and day2 do not."""
    if re.findall(r"-?\d+(?:\.\d+)?", a) != re.findall(r"-?\d+(?:\.\d+)?", b):
        return False
    letters = re.sub(r"[^\w+]", "", a)
    if letters and letters == re.sub(r"[^\w+]", "", b):
        return True
    return abs(len(a) - len(b)) <= 1 and difflib.SequenceMatcher(None, a, b).ratio() >= _NEAR_COPY


def _uneven_depth(sample: np.ndarray) -> np.ndarray | None:
    """Each sample's relative depth, if these are counts and the depths differ beyond chance."""
    if not _are_counts(sample[0]) or not _are_counts(sample):  # one row settles most, and cheaply
        return None
    counts = sample.astype(np.float64)
    if counts.max() <= _LARGEST_GENOTYPE:
        return None
    counts = counts[:, counts.any(0)]
    relative = counts / counts.mean(0)
    depth = relative.mean(1)
    low, high = np.quantile(depth, [0.1, 0.9])
    by_chance = relative.var(0).mean() / relative.shape[1]
    uneven = depth.min() > 0 and high > _UNEVEN * low and depth.var() > _BEYOND_CHANCE * by_chance
    return depth if uneven else None


def _are_counts(values: np.ndarray) -> bool:
    values = values.astype(np.float64)
    return bool(np.isfinite(values).all() and (values >= 0).all() and (values % 1 == 0).all())


def _is_adjusted_for(depth: np.ndarray, covariates: Traits) -> bool:
    varying = covariates.values[:, np.ptp(covariates.values, axis=0) > 0]
    return any(
        abs(np.corrcoef(np.log(depth), column)[0, 1]) > _TRACKS_DEPTH for column in varying.T
    )
