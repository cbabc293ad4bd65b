"""Reading a plain command line, since Typer takes longer to start than a small screen to run.

Any other line is declined and left to Typer, so all help and every complaint come from there.
"""

from collections.abc import Sequence
from pathlib import Path

from pcs_jax.cli.config import read_config
from pcs_jax.cli.parameters import Argument, Command, Option, Parameter, parameters_of

Given = dict[str, list[str]]  # by parameter, the text of each value
_TRUTHS = {"True": True, "False": False}


def read_plain(command: Command, words: Sequence[str]) -> dict[str, object] | None:
    """The command's arguments, as Typer would pass them."""
    parameters = parameters_of(command)
    try:
        given, operands = _flags(parameters, words)
        given |= _operands(parameters, operands)
        if "config" in given:
            given = read_config(Path(given["config"][-1]), parameters) | given
        return {own.name: _value(own, given.get(own.name)) for own in parameters}
    except (LookupError, ValueError):
        return None


def _flags(parameters: list[Parameter], words: Sequence[str]) -> tuple[Given, list[str]]:
    """What the flags give, and the words that are left."""
    known = {flag: (own, truth) for own in parameters for flag, truth in _spellings(own).items()}
    given: Given = {}
    operands, left = [], list(reversed(words))
    while left:
        word = left.pop()
        if not word.startswith("-"):
            operands.append(word)
            continue
        flag, equals, attached = word.partition("=") if word.startswith("--") else (word, "", "")
        parameter, truth = known[flag]
        if truth and equals:
            raise ValueError(f"{flag} takes no value")
        given.setdefault(parameter.name, []).append(attached if equals else truth or left.pop())
    return given, operands


def _spellings(parameter: Parameter) -> dict[str, str]:
    """Its flags, each with the truth that it stands for if it takes no value."""
    if not isinstance(parameter.declared, Option):
        return {}
    names, usual = parameter.declared.names, parameter.name.replace("_", "-")
    if parameter.value_type is not bool:
        return dict.fromkeys(names or [f"--{usual}"], "")
    return dict.fromkeys(names, "True") or {f"--{usual}": "True", f"--no-{usual}": "False"}


def _operands(parameters: list[Parameter], operands: list[str]) -> Given:
    given = {}
    for parameter in parameters:
        if operands and isinstance(parameter.declared, Argument):
            taken = len(operands) if parameter.takes_many else 1
            given[parameter.name], operands = operands[:taken], operands[taken:]
    if operands:
        raise ValueError("too many operands")
    return given


def _value(parameter: Parameter, texts: list[str] | None) -> object:
    kind = parameter.value_type
    if not texts:
        if parameter.is_required:
            raise LookupError(parameter.name)
        return None if parameter.default is None else kind(parameter.default)
    values = [_TRUTHS[text] if kind is bool else kind(text) for text in texts]
    return values if parameter.takes_many else values[-1]
