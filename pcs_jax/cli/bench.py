"""`pcs bench`."""

from collections.abc import Iterator
from json import dumps
from pathlib import Path
from typing import Annotated, Any

from pcs_jax.cli import options
from pcs_jax.cli.console import check_outputs, say
from pcs_jax.cli.parameters import Option


def bench(
    n: Annotated[int, Option("--n", "-n", help="Samples.")] = 100,
    p: Annotated[int, Option("--p", "-p", help="Variables.")] = 1_000_000,
    q: Annotated[int, Option("--q", "-q", help="Responses.")] = 1,
    delta: options.Delta = 1,
    dtype: Annotated[str, Option(metavar="[float32|float64|int8]", help="Of X.")] = "float32",
    repeats: Annotated[int, Option(help="Timed runs after the first; the median counts.")] = 5,
    seed: Annotated[int, Option(help="For the simulated data.")] = 0,
    device: options.Device = None,
    min_rate: Annotated[float, Option(help="Fail below this many variables a second.")] = 0,
    min_gflops: Annotated[float, Option(help="Fail below this many GFLOP/s.")] = 0,
    json: Annotated[Path | None, Option(help="Also write the figures to this JSON file.")] = None,
    config: options.Config = None,
) -> int:
    """Measure throughput on simulated data, and check the answer against float64."""
    from pcs_jax.io.output import atomic_write
    from pcs_jax.throughput.check import TOLERANCE
    from pcs_jax.throughput.measure import Trial, measure

    check_outputs([json], [config])
    figures = measure(Trial(n, p, q, delta, dtype, repeats, seed, device))
    failures = []
    if not figures["correct"]:
        failures.append(f"Wrong answer: rho is over {TOLERANCE:g} from float64.")
    if figures["variables_per_second"] < min_rate:
        failures.append(f"Below the floor of {min_rate:,.0f} variables a second.")
    if figures["gflops"] < min_gflops:
        failures.append(f"Below the floor of {min_gflops:g} GFLOP/s.")
    figures["passed"] = not failures
    for name, value in _lines(figures):
        print(f"{name:31}{_shown(value)}")
    if figures["fastest"]:
        print(f"To keep the fastest setting: export PCS_KERNELS={figures['fastest']}")
    if json is not None:
        with atomic_write(json) as file:
            file.write(dumps(figures, indent=2).encode() + b"\n")
    for failure in failures:
        say("Failed", failure)
    return 1 if failures else 0


def _lines(figures: dict[str, Any]) -> Iterator[tuple[str, object]]:
    for name, value in figures.items():
        if name == "option_errors":
            yield from ((f"error with {own.replace('_', ' ')}", value[own]) for own in value)
        elif name == "settings":
            for own in value:
                yield own["setting"], f"{_shown(own['seconds'])} s, error {_shown(own['error'])}"
        else:
            yield name.replace("_", " "), value


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return "-" if value is None else str(value)
