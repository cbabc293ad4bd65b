"""What the package raises and warns, and the checks that every layer shares."""

import importlib
import numbers
from collections.abc import Sequence
from types import ModuleType

MIN_SAMPLES = 3  # two always lie on a line
FEWEST_DIMENSIONS = MIN_SAMPLES - 1  # that the mean and the covariates must leave
MAX_SAMPLES = 10_000
MAX_PLAIN_SAMPLES = 1_000_000  # where no n x n matrix is needed
_PACKAGE_OF = {"faiss": "'faiss-cpu>=1.16'", "sklearn": "scikit-learn"}  # what to ask pip for


class InputError(ValueError):
    """Data or options that cannot be used. The message names the cause and the remedy."""


class PCSWarning(UserWarning):
    """A reason for caution, such as imputed values or p-values that may not hold."""


def bad_value(fault: str, kind: str, name: object, sample: object) -> InputError:
    remedy = {
        "infinite": "Replace it with a number, or with NaN to treat it as missing.",
        "missing": "Fill it in, or use missing='impute'.",
    }[fault]
    return InputError(
        f"The value of {kind} {_quoted(name)} in sample {_quoted(sample)} is {fault}. {remedy}"
    )


def nothing_usable() -> InputError:
    return InputError(
        "Every variable is constant, explained by the covariates, or rarer than min_count. "
        "Check that X is right."
    )


def _quoted(name: object) -> str:
    return repr(name) if isinstance(name, str) else str(name)


def check_integer(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_count(name: str, value: object, least: int = 1) -> int:
    """Check that a value is a whole number. It may be written as a float, such as 1e6."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return check_integer(name, value, least)


def check_fraction(name: str, value: object, *, closed: bool = True) -> None:
    """Check that a value lies between 0 and 1. A `closed` range includes both ends."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < 1 or (closed and number in (0, 1)):
            return
    bounds = "from 0 to 1" if closed else "above 0 and below 1"
    raise InputError(f"{name} must be a number {bounds}, not {value!r}.")


def check_truth(name: str, value: object) -> None:
    """Check that a value is True or False. Python would take any text for true, even "False"."""
    plain = value.tolist() if hasattr(value, "tolist") else value  # a NumPy scalar has `tolist`
    if not (isinstance(plain, int) and plain in (0, 1)):
        raise InputError(f"{name} must be True or False, not {value!r}.")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_delta(delta: int, q: int) -> None:
    check_integer("delta", delta, 1)
    if delta > q:
        raise InputError(
            f"delta = {delta} asks for more responses than there are (q = {q}). "
            f"Use a delta of at most {q}."
        )


def check_sample_count(n: int, needs_square: str | None = "a shrinkage below 1") -> None:
    """Refuse too few or too many samples. `needs_square` names what needs an n x n matrix."""
    if n < MIN_SAMPLES:
        raise InputError(f"Screening needs at least {MIN_SAMPLES} samples, and there are {n}.")
    otherwise = "If the rows are variables, transpose X; otherwise screen on a subset."
    if n > MAX_PLAIN_SAMPLES:
        raise InputError(f"{n:,} samples is over the limit of {MAX_PLAIN_SAMPLES:,}. {otherwise}")
    if n > MAX_SAMPLES and needs_square:
        raise InputError(
            f"{n:,} samples is over the limit of {MAX_SAMPLES:,} for {needs_square}, where an "
            f"n x n matrix is needed. With shrinkage=1 (--shrinkage 1), independent samples and "
            f"rank_by='rho', the limit is {MAX_PLAIN_SAMPLES:,}. {otherwise}"
        )


def import_for(purpose: str, module: str) -> ModuleType:
    """Import a module that only one `purpose` needs, or raise an error that says how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(missing_package(error, purpose)) from error


def missing_package(error: ModuleNotFoundError, purpose: str = "This command") -> str:
    """One line that names the package whose import failed, and says how to install it."""
    module = str(error.name).partition(".")[0]
    package = _PACKAGE_OF.get(module, module.replace("_", "-"))
    return f"{purpose} needs {package}, which is not installed. Run: pip install {package}"
