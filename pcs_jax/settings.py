"""Every option, once: its type, its default, its check and its help.

The signatures in `api` say which options a job offers. Its flags, its config keys, the end of its
docstring and the record in its result all follow from those and from the declarations here.
"""

import inspect
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeGuard

import numpy as np

from pcs_jax.core.problem import Options
from pcs_jax.core.records import Progress
from pcs_jax.core.search.recipe import Recipe
from pcs_jax.errors import (
    MIN_SAMPLES,
    InputError,
    check_choice,
    check_fraction,
    check_integer,
    check_truth,
)

Names = str | Sequence[str] | None
Where = str | Sequence[str] | Mapping[str, Any] | None
Codes = float | str | Sequence[float | str] | None

BY_POSITION = "none"  # the value of `sample_id` that pairs by position
ESTIMATE = "estimate"  # the value of `kinship` that estimates it from X
RIDGE = "ridge"  # the value of `estimator` that asks for a ridge
NOT_WITH_STEPWISE = "top_k", "rank_by", "error_rate", "search", "faiss_index"
HEADINGS = INPUT, TEST, SELECTION, MODEL, OUTPUT, HARDWARE = (
    "Input",
    "Test",
    "Selection",
    "Model",
    "Output",
    "Hardware",
)
_SIZE = re.compile(r"(?P<number>\d+\.?\d*)\s*(?P<prefix>[kmgt]?)(?P<binary>i?)b?")
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def is_path(value: object) -> TypeGuard[str | os.PathLike]:
    return isinstance(value, str | os.PathLike)


def as_pattern(files: Sequence[str | os.PathLike]) -> str:
    """Write several files as one brace pattern, which `paths.as_files` expands again."""
    return str(files[0]) if len(files) == 1 else "{" + ",".join(map(str, files)) + "}"


def as_names(names: Names | Codes) -> list[str]:
    return [] if names is None else list(dict.fromkeys(map(str, _items(names))))


def as_conditions(where: Where) -> list[tuple[str, list[str]]]:
    """The column and the allowed values of each condition."""
    if isinstance(where, Mapping):
        lists = {name: list(v) if isinstance(v, set) else v for name, v in where.items()}
        return [(str(name), as_names(values)) for name, values in lists.items()]
    parts = (condition.partition("=") for condition in as_names(where))
    return [(name.strip(), [values] if values else []) for name, _, values in parts]


def _are_conditions(where: Any) -> bool:
    if not isinstance(where, str | Mapping | list | tuple):
        return False
    return all(name and values and name[-1] not in "<>!" for name, values in as_conditions(where))


def _conditions_as_text(where: Where) -> list[str]:
    return [f"{name}={','.join(values)}" for name, values in as_conditions(where)]


def as_bytes(name: str, size: object) -> int:
    if not (found := _SIZE.fullmatch(str(size).strip().lower())):
        raise InputError(f"{name} must be a number of bytes or a size such as '2GB', not {size!r}.")
    base = 1024 if found["binary"] else 1000
    return int(float(found["number"]) * base ** _POWERS[found["prefix"]])


def _items(value: object) -> np.ndarray:
    return np.atleast_1d(np.array(value, object))


def _path_or_type(data: object) -> str:
    return str(data) if is_path(data) else type(data).__name__


def is_list_of_names(value: object) -> bool:
    return isinstance(value, list | tuple) and {type(item) for item in value} == {str}


def _names_or_type(data: Any) -> object:
    if not is_list_of_names(data):
        return _path_or_type(data)
    return data[0] if len(data) == 1 else list(data)


def _files_or_type(x: object) -> str:
    return as_pattern(x) if isinstance(x, list | tuple) and is_path(x[0]) else _path_or_type(x)


def _requiring(what: str, is_valid: Callable[[Any], bool]) -> Callable[[str, Any], None]:
    def check(name: str, value: Any) -> None:
        if not is_valid(value):
            shown = f"a {type(value).__name__}" if hasattr(value, "columns") else f"{value!r:.80}"
            raise InputError(f"{name} must be {what}, not {shown}.")

    return check


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _are_names(value: object) -> bool:
    """Whether values can name columns. A column may be named by a number or a date."""
    items = _items(value)
    others = bool | np.bool_ | bytes | list | set | Mapping
    return items.ndim == 1 and not any(isinstance(item, others) or callable(item) for item in items)


def _are_codes(value: object) -> bool:
    return all(item is None or isinstance(item, str) or _is_number(item) for item in _items(value))


def _is_estimator(value: object) -> bool:
    if isinstance(value, str):
        return value == RIDGE
    return hasattr(value, "fit") and not isinstance(value, type)


class Kind(NamedTuple):
    """The type of an option's values. Any option whose default is None may be None too."""

    check: Callable[[str, Any], object] | None  # with None, its reader checks it
    flag: Any = None  # the type of its flag, if it has one
    metavar: str | None = None
    record: Callable[[Any], object] | None = lambda value: value  # with None, it is not recorded


def whole(least: int, most: float = math.inf) -> Kind:
    def check(name: str, value: object) -> None:
        if check_integer(name, value, least) > most:
            raise InputError(f"{name} is {value:,}, and the limit is {most:,}. Lower it.")

    return Kind(check, int)


def one_of(*choices: str) -> Kind:
    return Kind(partial(check_choice, choices=choices), str, f"[{'|'.join(choices)}]")


def data(flag: type | None, metavar: str | None = None) -> Kind:
    return Kind(None, flag, metavar, _path_or_type)


FRACTION, LEVEL = Kind(check_fraction, float), Kind(partial(check_fraction, closed=False), float)
TRUTH = Kind(check_truth, bool)
NAMES = Kind(_requiring("a column's name, or a list", _are_names), list[str], "NAME", as_names)
CODES = Kind(_requiring("a number or a word, or a list", _are_codes), list[str], "CODE", as_names)
CONDITIONS = Kind(
    _requiring("like 'tissue=liver' or 'subtype=A,B', a list of those, or a dict", _are_conditions),
    list[str],
    "NAME=VALUES",
    _conditions_as_text,
)
DISTANCE = Kind(
    _requiring("a distance of at least 0", lambda value: _is_number(value) and value >= 0), float
)
ESTIMATOR = Kind(_requiring("'ridge' or an estimator", _is_estimator), record=str)


class Option(NamedTuple):
    kind: Kind
    heading: str  # under which `--help` lists it
    help: str


def option(default: Any, kind: Kind, heading: str, help: str) -> Any:
    return field(default=default, metadata={"option": Option(kind, heading, help)})


@dataclass(frozen=True, eq=False)
class Settings:
    """Every option of a job, checked."""

    X: Any = option(
        None,
        Kind(None, record=_files_or_type),
        INPUT,
        "Samples by variables: an array, data frame, sparse matrix, array store or path; or "
        "several files of the same samples, as a list or a pattern such as 'chr*.pgen'.",
    )
    Y: Any = option(
        None,
        data(None),
        INPUT,
        "One or more responses, numbers or class labels; or scikit-survival's structured array. "
        "Samples are matched by id where both sides have ids.",
    )
    covariates: Any = option(
        None, data(Path), INPUT, "A table of numeric or categorical columns to adjust for."
    )
    groups: Any = option(
        None,
        data(str, "NAME|PATH"),
        INPUT,
        "Each sample's subject, family or cage: a column's name, or the labels. Each group gets "
        "an intercept of its own, and X may have one row for each subject.",
    )
    kinship: Any = option(
        None,
        data(str, "PATH|estimate"),
        INPUT,
        "The covariance of a random effect, as from PLINK 2 or GEMMA; or 'estimate', to take it "
        "from X.",
    )
    response: Names = option(
        None,
        NAMES,
        INPUT,
        "Columns of Y, or of X, to use as responses. 'status=case' says which class is the "
        "positive one.",
    )
    time: Any = option(
        None,
        Kind(None, list[str], "NAME", _names_or_type),
        INPUT,
        "The survival times: a column's name, or the values. Of several columns, each sample "
        "takes the first that it has.",
    )
    event: Any = option(
        None,
        data(str, "NAME[=VALUE]"),
        INPUT,
        "Whether the event happened, likewise. 'status=2' says which value is the event.",
    )
    covariate: Names = option(
        None, NAMES, INPUT, "The only columns to adjust for: of the covariates, of Y or of X."
    )
    categorical: Names = option(
        None, NAMES, INPUT, "Responses or covariates whose numbers are really labels."
    )
    samples_in: str | None = option(
        None, one_of("rows", "columns"), INPUT, "Where X has its samples, if that is ambiguous."
    )
    sample_id: Names = option(
        None,
        NAMES._replace(record=lambda names: names),
        INPUT,
        "The column of sample ids, if that is ambiguous; or 'none', to pair by position.",
    )
    sample_map: Any = option(
        None,
        data(Path),
        INPUT,
        "A table that links two kinds of id, such as samples and patients, by a column of each.",
    )
    where: Where = option(
        None,
        CONDITIONS,
        INPUT,
        "Keep only the samples with these values in a column, as in 'tissue=liver' or "
        "'subtype=A,B'. Several conditions must all hold.",
    )
    missing_code: Codes = option(
        None, CODES, INPUT, "Further values that mean a missing value, such as -999."
    )
    missing: str = option(
        "impute",
        one_of("impute", "error"),
        INPUT,
        "'impute' fills missing values with means and warns; 'error' names the first.",
    )
    window: float | None = option(
        None,
        DISTANCE,
        INPUT,
        "Test each response against the variables on its chromosome that are at most this far "
        "from it. By default, against all.",
    )
    window_from: str | None = option(
        None,
        one_of("start", "tss", "body"),
        INPUT,
        "Measure distances from each response's 'start', as FastQTL does and as is the default; "
        "from its 'tss', which is its end on the minus strand; or from its whole 'body'.",
    )
    exclude: float | None = option(
        None,
        DISTANCE,
        INPUT,
        "Leave out the variables that are at most this far from a response: a trans scan.",
    )
    response_positions: Any = option(
        None,
        data(Path),
        INPUT,
        "A table of name, chromosome and position, unless Y is a phenotype BED.",
    )
    variable_positions: Any = option(
        None, data(Path), INPUT, "The same for the variables, unless X is a genotype file."
    )

    delta: int = option(1, whole(1), TEST, "Score a variable by its delta-th strongest response.")
    shrinkage: float = option(
        0.0, FRACTION, TEST, "From 0, the published method, to 1, plain Pearson correlation."
    )
    statistic: str = option(
        "degree", one_of("degree", "joint"), TEST, "'joint' pools the evidence of all responses."
    )
    transform: str | None = option(
        None,
        one_of("rank"),
        TEST,
        "'rank' turns each numeric response into the normal quantiles of its ranks.",
    )
    min_count: int = option(
        0,
        whole(0),
        TEST,
        "Set aside a variant of a genotype file with fewer minor alleles than this, or any other "
        "variable with fewer samples off its commonest value. They are counted among the samples "
        "that a response has.",
    )
    equal_var: bool = option(
        True, TRUTH, TEST, "If not, weight the samples by the inverse of their variances in X."
    )
    permutations: int = option(
        0,
        whole(0, 10_000_000),
        TEST,
        "Take p-values from this many permutations; with 0, from a formula.",
    )
    seed: int = option(0, whole(0), TEST, "For every random choice, such as permutations or folds.")

    alpha: float = option(0.05, LEVEL, SELECTION, "The error rate to control.")
    error_rate: str = option(
        "fwer",
        one_of("fwer", "fdr"),
        SELECTION,
        "The family-wise rate, or that of false discovery.",
    )
    stepwise: bool = option(
        False,
        TRUTH,
        SELECTION,
        "List independent signals: the variables that each add something to the others. It tests "
        "plain partial correlations, so it needs no shrinkage.",
    )
    top_k: int | None = option(None, whole(1), SELECTION, "Keep this many, significant or not.")
    rank_by: str = option(
        "rho",
        one_of("rho", "weighted", "refined", "predictive"),
        SELECTION,
        "'rho' is the score, and 'weighted' the paper's order. 'refined' finds masked variables, "
        "and 'predictive' gives the best panel.",
    )
    use_scales: bool = option(
        True,
        TRUTH,
        SELECTION,
        "Let the predictive ranking favour variables that vary more, if the data bear that out. "
        "Nothing else depends on the variables' scales.",
    )

    max_k: int = option(30, whole(1), MODEL, "The largest panel.")
    n_screen: int | None = option(
        None, whole(MIN_SAMPLES), MODEL, "Choose the panel on only this many training samples."
    )
    folds: int = option(
        5, whole(2), MODEL, "Split the samples into so many parts, stratified by class or event."
    )
    repeats: int = option(2, whole(1, 1000), MODEL, "Average over this many different splits.")
    estimator: object = option(
        None,
        ESTIMATOR,
        MODEL,
        "The second stage: None for least squares, logistic or Cox's regression; 'ridge'; or a "
        "scikit-learn estimator.",
    )
    target: str = option(
        "auto",
        one_of("auto", "numbers", "classes")._replace(flag=None),
        MODEL,
        "'numbers', 'classes', or 'auto', which takes text, categoricals and an array of at most "
        "10 different integers for classes.",
    )

    max_edges: int = option(
        10_000_000, whole(1)._replace(record=None), OUTPUT, "Refuse to list more edges than this."
    )

    search: str = option(
        "exact",
        one_of("exact", "faiss"),
        HARDWARE,
        "'faiss' uses an index where that is quicker, which takes hundreds of thousands of "
        "responses.",
    )
    faiss_index: str | None = option(
        None,
        Kind(lambda _, text: Recipe.parse(text), str),
        HARDWARE,
        "A FAISS factory string, with any settings after a semicolon.",
    )
    device: str | None = option(
        None,
        one_of("cpu", "gpu")._replace(record=None),
        HARDWARE,
        "'cpu' or 'gpu'. By default, wherever a study of this size is quickest.",
    )
    memory: int | str | None = option(
        None,
        Kind(as_bytes, str, "SIZE", record=None),
        HARDWARE,
        "A budget for the blocks in flight, in bytes or as text such as '500MB'.",
    )
    progress: Progress | None = option(
        None,
        Kind(_requiring("a function", callable), record=None),
        HARDWARE,
        "Called with the name of a pass and the fraction of it that is done.",
    )

    offered: Mapping[str, Any] = field(default_factory=dict)  # by the job, with its defaults
    withheld: frozenset[str] = frozenset()  # the options that an estimator has no way to set

    @classmethod
    def of(cls, job: Callable[..., object], arguments: Mapping[str, Any]) -> Self:
        """Collect the options among `arguments`, with the `job`'s defaults for the others."""
        given = {name: value for name, value in arguments.items() if name in OPTIONS}
        return cls(**offered_by(job) | given, offered=offered_by(job))

    def __post_init__(self) -> None:
        for name, (kind, _, _) in OPTIONS.items():
            value = getattr(self, name)
            if kind.check and value is not getattr(Settings, name):
                kind.check(name, value)
        if conflict := self._conflict():
            raise InputError(conflict)
        if self.stepwise:
            object.__setattr__(self, "shrinkage", 1.0)

    @cached_property
    def options(self) -> Options:
        """The options that the core needs."""
        return Options(**{each.name: getattr(self, each.name) for each in fields(Options)})

    @property
    def is_joint(self) -> bool:
        return self.statistic == "joint"

    @property
    def keeps_to_windows(self) -> bool:
        return self.window is not None or self.exclude is not None

    @property
    def needs_square(self) -> str:
        """The options that call for an n x n matrix, in words. It is empty if none does."""
        reasons = {
            "a shrinkage below 1": self.shrinkage < 1,
            "groups": self.groups is not None,
            "kinship": self.kinship is not None,
            "equal_var=False": not self.equal_var,
            f"rank_by={self.rank_by!r}": self.rank_by in ("refined", "predictive"),
            "search='faiss'": self.search == "faiss",
        }
        return " and ".join(reason for reason, holds in reasons.items() if holds)

    @property
    def budget(self) -> int | None:
        """The `memory` option, in bytes."""
        return None if self.memory is None else as_bytes("memory", self.memory)

    def changed(self, names: Iterable[str]) -> list[str]:
        """The options among these that are not at their defaults."""
        return [name for name in names if getattr(self, name) != getattr(Settings, name)]

    def record(self, inputs: bool = True) -> dict[str, Any]:
        """The options needed to repeat the job, without the data or any absent input."""
        record = {}
        for name, (kind, heading, _) in OPTIONS.items():
            value = getattr(self, name)
            is_left_out = heading == INPUT and (value is None or not inputs)
            if name in self.offered and kind.record and not is_left_out:
                value = value.item() if isinstance(value, np.generic) else value
                record[name] = None if value is None else kind.record(value)
        return record

    def _conflict(self) -> str | None:
        faiss = self.search == "faiss"
        if self.groups is not None and self.kinship is not None:
            return (
                "groups and kinship cannot be combined: there is one random effect. Give one, or "
                "add the groups into the kinship matrix, as 1 for two samples of the same group."
            )
        if self.window is not None and self.exclude is not None and self.exclude >= self.window:
            return "exclude leaves out the whole window. Make it smaller, or leave window out."
        if self.stepwise and 0 < self.shrinkage < 1:
            return (
                "stepwise tests plain partial correlations, as shrinkage=1 does. Leave shrinkage "
                "out."
            )
        if self.stepwise and (others := self.changed(NOT_WITH_STEPWISE)):
            return (
                "stepwise chooses the variables itself, by an exact family-wise test at each "
                f"step, so it cannot be combined with {' or '.join(others)}. Leave that out."
            )
        if self.is_joint and self.delta > 1:
            return (
                "statistic='joint' uses all the responses at once, so delta has no meaning for "
                "it. Leave delta at 1."
            )
        if self.permutations and self.error_rate == "fdr":
            return (
                "Permutations give family-wise p-values, which cannot be combined with "
                "error_rate='fdr'. Drop one of the two."
            )
        if self.faiss_index is not None and not faiss:
            return "faiss_index has no effect without search='faiss'. Set that too."
        if faiss and self.permutations:
            return (
                "search='faiss' cannot be combined with permutations: a missed neighbour would "
                "lower the bar for a discovery. Use search='exact'."
            )
        if faiss and self.is_joint:
            return (
                "search='faiss' finds single responses, and statistic='joint' needs them all. "
                "Use search='exact'."
            )
        if faiss and self.keeps_to_windows:
            return "An index cannot keep to a window, nor leave one out. Use search='exact'."
        return None


OPTIONS: dict[str, Option] = {
    each.name: each.metadata["option"] for each in fields(Settings) if each.metadata
}


@cache
def offered_by(job: Callable[..., object]) -> dict[str, Any]:
    """The options in a function's signature, with their defaults there."""
    return {
        name: None if parameter.default is parameter.empty else parameter.default
        for name, parameter in inspect.signature(job).parameters.items()
        if name in OPTIONS
    }
