"""The public names, signatures and flags, against the list of those that have been promised.

`python -m tests.test_public_surface > tests/public_surface.txt` adds new ones. A line that it
removes or changes is a break.
"""

import dataclasses
import inspect
from pathlib import Path

import typer

import pcs_jax as pcs
from pcs_jax.cli import app

PROMISED = Path(__file__).with_name("public_surface.txt")


def parameters(name, function):
    """A line for each: its position, or * if it is keyword-only, and any default."""
    own = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(own):
        place = "*" if parameter.kind == parameter.KEYWORD_ONLY else position
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}({place}: {parameter.name}{default})"


def members(name, kind):
    """Those that this package defines, and not scikit-learn or Python."""
    fields = getattr(kind, "_fields", ())
    is_estimator = hasattr(kind, "get_params")
    if dataclasses.is_dataclass(kind) and not is_estimator:
        fields = [field.name for field in dataclasses.fields(kind)]
    own = [base for base in kind.__mro__ if base.__module__.startswith("pcs_jax")]
    defined = {key: value for base in reversed(own) for key, value in vars(base).items()}
    options = inspect.signature(kind).parameters if is_estimator else ()
    for key, value in sorted((defined | dict.fromkeys(fields)).items()):
        if not key.startswith("_") and key not in options:
            yield f"{name}.{key}"
            function = getattr(value, "fn", value)  # under scikit-learn's `available_if`
            if inspect.isfunction(function):
                yield from parameters(f"{name}.{key}", function)
    if is_estimator or name in ("Allocation", "Scores"):  # results are not built by users
        yield from parameters(name, kind)


def flags(name, command):
    arguments = [own for own in command.params if own.param_type_name == "argument"]
    for own in command.params:
        default = " (required)" if own.required else f"={own.default!r}"
        spellings = [arguments.index(own)] if own in arguments else own.opts + own.secondary_opts
        for spelling in spellings:  # the name is also the key in a config file
            yield f"{name} {spelling}: {own.name}{default}"


def names(module, prefix=""):
    for key in module.__all__:
        name, value = prefix + key, getattr(module, key)
        yield name
        if inspect.ismodule(value):
            yield from names(value, f"{name}.")
        elif inspect.isclass(value):
            yield from members(name, value)
        elif callable(value):
            yield from parameters(name, value)


def surface():
    yield from names(pcs)
    group = typer.main.get_command(app)
    yield from flags("pcs", group)
    for name, command in group.commands.items():
        yield from flags(f"pcs {name}", command)


def test_nothing_promised_has_changed():
    assert set(PROMISED.read_text().splitlines()) - set(surface()) == set()


def test_nothing_has_become_public_by_accident():
    assert set(surface()) - set(PROMISED.read_text().splitlines()) == set()


if __name__ == "__main__":
    print(*surface(), sep="\n")
