"""`pcs bench`."""

from collections.abc import Iterator
from functools import partial
from json import dumps
from pathlib import Path
from typing import Annotated, Any

import typer

from pcs_jax.cli.flags import count_flag, flag, with_flags
from pcs_jax.cli.run import MACHINE_FAILED, Coordinator, Distributed, HostId, Hosts, Run, say
from pcs_jax.io.output import atomic_write
from pcs_jax.settings import OUTPUT, Settings


@with_flags({name: getattr(Settings, name) for name in ("delta", "seed", "device")})
def bench(
    n: Annotated[int, count_flag(None, "Samples.", "--n", "-n")] = 100,
    p: Annotated[int, count_flag(None, "Variables.", "--p", "-p")] = 1_000_000,
    q: Annotated[int, count_flag(None, "Responses.", "--q", "-q")] = 1,
    dtype: Annotated[str, flag(None, "Of X.", metavar="[float32|float64|int8]")] = "float32",
    repeats: Annotated[int, count_flag(None, "Timed runs after the first; the median counts.")] = 5,
    min_rate: Annotated[float, flag(None, "Fail below this many variables a second.")] = 0,
    min_gflops: Annotated[float, flag(None, "Fail below this many GFLOP/s.")] = 0,
    json: Annotated[Path | None, flag(OUTPUT, "Also write the figures to this JSON file.")] = None,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    hosts: Hosts = None,
    host_id: HostId = None,
    **options: Any,
) -> None:
    """Measure throughput on simulated data, and check the answer against float64."""
    from pcs_jax.throughput.measure import Trial, measure

    trial = Trial(n, p, q, dtype=dtype, repeats=repeats, **options)
    with Run() as run:
        run.join(distributed, coordinator, hosts, host_id)
        figures = measure(trial)
        run.end_work()
        failures = list(_failures(figures, min_rate, min_gflops))
        figures["passed"] = not failures
        for name, value in _lines(figures):
            run.say(f"{name:31}{_shown(value)}")
        if figures["fastest"]:
            run.say(f"To keep the fastest setting: export PCS_KERNELS={figures['fastest']}")
        run.save(json, partial(_write_json, figures))
    for failure in failures:
        say("Failed", failure)
    if failures:
        raise typer.Exit(MACHINE_FAILED)


def _failures(figures: dict[str, Any], min_rate: float, min_gflops: float) -> Iterator[str]:
    from pcs_jax.throughput.check import TOLERANCE

    if not figures["correct"]:
        yield f"Wrong answer: rho is over {TOLERANCE:g} from float64."
    if figures["variables_per_second"] < min_rate:
        yield f"Below the floor of {min_rate:,.0f} variables a second."
    if figures["gflops"] < min_gflops:
        yield f"Below the floor of {min_gflops:g} GFLOP/s."


def _write_json(figures: dict[str, Any], path: Path) -> None:
    with atomic_write(path) as file:
        file.write(dumps(figures, indent=2).encode() + b"\n")


def _lines(figures: dict[str, Any]) -> Iterator[tuple[str, object]]:
    for name, value in figures.items():
        if name == "option_errors":
            yield from (
                (f"error with {option.replace('_', ' ')}", value[option]) for option in value
            )
        elif name == "settings":
            for trial in value:
                timed = f"{_shown(trial['seconds'])} s, error {_shown(trial['error'])}"
                yield (
                    trial["setting"],
                    f"skipped: {trial['failure']}" if trial["failure"] else timed,
                )
        else:
            yield name.replace("_", " "), value


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return "-" if value is None else str(value)
