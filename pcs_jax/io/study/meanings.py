"""What each response and covariate was taken for, and signs that it means something else."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.study.values import Traits
from pcs_jax.io.table import Table
from pcs_jax.lazy import pd
from pcs_jax.phrases import count, examples

MOST_CLASSES = {"response": 1000, "covariate": 5000}
_MOST_NAMED = 6  # columns of each kind, and classes of each column
_NO_ANSWER = re.compile(
    r"(not|un)[ _-]?(provided|collected|applicable|available|reported|recorded|specified|known"
    r"|determined|assessed|evaluated|done|stated|given|measured|tested)|missing\b.*|no data"
    r"|restricted access|prefer not to (say|answer)|do(n't| not) know|declined|refused"
    r"|n\.a\.?|n\.?d\.?|unk|\?+|--+",
    re.IGNORECASE,
)
_NEARLY_ALL = 0.6  # of the samples. Pairs, each with a class of its own, are a usual design.
_NUMBERED_THINGS = re.compile(
    r"(^|_)(id|batch|plate|run|lane|slide|chip|flowcell|site|cent(re|er)|cage|litter|donor|subject"
    r"|patient|family|bar_?code|code)_?(no|nr|num|number)?$"
)
_SERIAL_NUMBER = 1e8
_FEWEST_CLUSTERS, _MANY_CLUSTERS = 4, 6
_MOST_RESPONSES, _MOST_COLUMNS = 20, 200  # that are looked at for clusters
_SHUFFLES = 200


def readings(traits: Traits, kind: str) -> Iterator[str]:
    """A line for all the numeric columns, and one for each column of classes."""
    if numeric := [j for j in range(traits.width) if j not in traits.labels]:
        names = "" if traits.columns is None else f" {examples(traits.names[numeric], _MOST_NAMED)}"
        if len(numeric) == 1:
            yield f"Took the {kind}{names} for a number."
        else:
            yield f"Took the {kind}s{names} for numbers."
    for j, labels in traits.labels.items():
        name, sizes, present = str(traits.names[j]), traits.class_sizes(j), traits.classes(j)
        each = ", ".join(f"{examples([labels[i]])} ({sizes[i]:,})" for i in present[:_MOST_NAMED])
        more = f" and {len(present) - _MOST_NAMED:,} more" * (len(present) > _MOST_NAMED)
        line = f"Took the {kind} {name!r} for {len(present):,} classes: {each}{more}."
        if len(rest := traits.pooled.get(name, ())) > 1:
            line += f" The rest are {examples(rest, 2 * _MOST_NAMED)}."
        yield line


def check_class_counts(traits: Traits, kind: str) -> None:
    for j in traits.labels:
        if (classes := len(traits.classes(j))) > MOST_CLASSES[kind]:
            raise InputError(
                f"The {kind} {str(traits.names[j])!r} has {classes:,} classes, and the limit is "
                f"{MOST_CLASSES[kind]:,}. If it holds ids, leave it out or give it as groups."
            )


def non_answers(traits: Traits) -> list[str]:
    """Warn of labels that mean that there is no answer, whether or not they were pooled."""
    warnings = []
    for j, labels in traits.labels.items():
        name = str(traits.names[j])
        present = dict.fromkeys([*labels[traits.classes(j)], *traits.pooled.get(name, ())])
        if blank := [label for label in present if _NO_ANSWER.fullmatch(str(label).strip())]:
            warnings.append(
                f"In {name!r}, {examples(blank)} seems to mean no answer, but was taken for a "
                "class like any other. To drop those samples, give each such label in "
                f"missing_code (--missing-code {str(blank[0])!r})."
            )
    return warnings


def covariate_warnings(covariates: Traits) -> list[str]:
    """Warn of covariates that are probably amounts read as classes, or classes read as amounts."""
    n, warnings = len(covariates.values), []
    for j, column in enumerate(covariates.values.T):
        name = str(j if covariates.columns is None else covariates.names[j])
        if j not in covariates.labels and _numbers_things(name, column):
            warnings.append(
                f"The covariate {name!r} was fitted as one slope, but its whole numbers look like "
                f"ids. If they are, name it in categorical (--categorical {name})."
            )
        elif j in covariates.labels and (classes := len(covariates.classes(j))) > _NEARLY_ALL * n:
            warnings.append(
                f"The covariate {name!r} has {classes:,} classes in {count(n, 'sample')}, so it "
                "uses nearly all of them up, and little can be found. If it is a date or an "
                "amount, give it as a number. Otherwise merge its classes, or leave it out."
            )
    return warnings


def _numbers_things(name: str, values: np.ndarray) -> bool:
    """Whether a column of whole numbers is headed as ids, or holds a few long serial numbers."""
    if (values % 1).any() or (distinct := len(np.unique(values))) <= 2:
        return False
    are_serial = values.min() >= _SERIAL_NUMBER and distinct <= len(values) / 2
    return are_serial or is_headed_as_numbering(name)


def is_headed_as_numbering(name: object) -> bool:
    return headers.names_ids(name) or _NUMBERED_THINGS.search(headers.key(name)) is not None


def cluster_warnings(y: Traits, sheets: list[Table]) -> list[str]:
    """Warn if a response is constant within a column of some `sheets`, as within donors."""
    if y.width > _MOST_RESPONSES:
        return []
    for sheet in sheets:
        is_narrow = sheet.shape[1] <= _MOST_COLUMNS
        for j in range(sheet.shape[1]) if is_narrow else _label_columns(sheet):
            if (np.modf(sheet.values(j))[0] > 0).any():  # a measurement
                continue
            title, (clusters, labels) = str(sheet.column_names[j]), pd.factorize(sheet.text(j))
            if not _FEWEST_CLUSTERS <= len(labels) <= len(clusters) / 2:
                continue
            for name, values in zip(y.names, y.values.T, strict=True):
                # A few labels, with a value for each, may be the response under other names.
                is_recoding = len(labels) < _MANY_CLUSTERS and len(np.unique(values)) >= len(labels)
                if is_recoding and not is_headed_as_numbering(title):
                    continue
                if str(name) != title and _is_constant_within(values, clusters):
                    return [
                        f"The response {str(name)!r} is constant within each of the "
                        f"{len(labels):,} values of {title!r}. If those are subjects, their "
                        "samples are not independent, and the results look far surer than they "
                        f"are. Give groups={title!r} (--groups {title})."
                    ]
    return []


def _label_columns(table: Table) -> list[int]:
    return sorted({*table.texts, *map(int, table.worded_columns())})[:_MOST_COLUMNS]


def _is_constant_within(values: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether each cluster has one value, as it never does when the values are shuffled."""
    order = np.argsort(clusters[~np.isnan(values)])
    values, clusters = values[~np.isnan(values)][order], clusters[~np.isnan(values)][order]

    def is_constant(values: np.ndarray) -> bool:
        return not np.diff(values)[np.diff(clusters) == 0].any()

    if not is_constant(values):
        return False
    rng = np.random.default_rng(0)
    return not any(is_constant(rng.permutation(values)) for _ in range(_SHUFFLES))
