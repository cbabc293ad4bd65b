"""`pcs bench`."""

import itertools
import os
from functools import partial
from json import dumps
from pathlib import Path
from typing import Annotated, Any

import typer

from pcs_jax.cli.flags import Sweep, count_flag, flag, parse_count, sweep_flag, with_flags
from pcs_jax.cli.run import MACHINE_FAILED, Coordinator, Distributed, HostId, Hosts, Run, say
from pcs_jax.errors import InputError
from pcs_jax.io.output import atomic_write, can_be_replaced
from pcs_jax.phrases import count
from pcs_jax.settings import OUTPUT, Settings

_PLOT_FORMATS = ("png", "svg", "pdf")
_size_flag = partial(sweep_flag, parse_count, "INTEGERS")
_type_flag = partial(sweep_flag, str, "[float32|float64|int8]")


@with_flags({name: getattr(Settings, name) for name in ("delta", "seed", "device")})
def bench(
    n: Annotated[Sweep, _size_flag("Samples.", "--n", "-n")] = 100,  # type: ignore[assignment]
    p: Annotated[Sweep, _size_flag("Variables.", "--p", "-p")] = 1_000_000,  # type: ignore[assignment]
    q: Annotated[Sweep, _size_flag("Responses.", "--q", "-q")] = 1,  # type: ignore[assignment]
    dtype: Annotated[Sweep, _type_flag("Of X.")] = "float32",  # type: ignore[assignment]
    repeats: Annotated[int, count_flag(None, "Timed runs after the first; the median counts.")] = 5,
    peers: Annotated[
        bool, flag(None, "Time jax.numpy, PyTorch and the CPU kernels too.", "--peers")
    ] = False,
    seconds: Annotated[float, flag(None, "Keep every device under load for so long.")] = 0,
    baseline: Annotated[
        Path | None, flag(None, "Fail if slower than this file from an earlier --json.")
    ] = None,
    tolerance: Annotated[
        float,
        flag(None, "The fraction by which the baseline, or the other devices, may be faster."),
    ] = 0.1,
    min_rate: Annotated[float, flag(None, "Fail below this many variables a second.")] = 0,
    min_gflops: Annotated[float, flag(None, "Fail below this many GFLOP/s.")] = 0,
    json: Annotated[Path | None, flag(OUTPUT, "Also write the figures to this JSON file.")] = None,
    plot: Annotated[Path | None, flag(OUTPUT, "Draw them in this .png, .svg or .pdf file.")] = None,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    hosts: Hosts = None,
    host_id: HostId = None,
    **options: Any,
) -> None:
    """Test a node: time the kernels on each device, and check every answer against float64.

    Lists of sizes and types give every combination. The exit code is 1 if the node fails.

    \b
    Example:
      pcs bench -p 1e6,1e7 -q 1,1000 --peers --seconds 60 --json node.json
    """
    # The peers and the settings' own processes need room on the card too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    from pcs_jax.throughput import verdict
    from pcs_jax.throughput.measure import Measurement, Trial
    from pcs_jax.throughput.studies import Case

    if plot is not None and plot.suffix[1:].lower() not in _PLOT_FORMATS:
        raise InputError(f"Cannot tell the format of {plot}. End it in .png, .svg or .pdf.")
    cases = list(map(Case._make, itertools.product(n, p, q, [options.pop("delta")], dtype)))
    trial = Trial(cases, repeats, peers=peers, seconds=seconds, **options)
    saved = {} if baseline is None else verdict.read_baseline(baseline, cases)
    standard = verdict.Standard(min_rate, min_gflops, tolerance, saved)

    with Run() as run:
        run.join(distributed, coordinator, hosts, host_id)
        measurement = Measurement(trial)
        figures = measurement.figures
        figures |= {"finished": False, "passed": False}
        for line in measurement.steps():
            figures["correct"] = not any(verdict.wrong_answers(figures))
            if run.is_first_host:
                if json is not None and can_be_replaced(json):
                    _write_json(figures, json)
                print(line, flush=True)
        run.end_work()

        failures, warnings = list(standard.failures(figures)), list(standard.warnings(figures))
        figures |= {"finished": True, "passed": not failures}
        figures |= {"failures": failures, "warnings": warnings}
        run.say("")
        if figures["advised"]:
            run.say(f"To keep the fastest setting: export PCS_KERNELS={figures['advised']}")
        run.save(json, partial(_write_json, figures))
        run.save(plot, partial(_write_plot, figures))
        for kind, sentences in ("Warning", warnings), ("Failed", failures):
            for sentence in sentences:
                say(kind, sentence)
        run.say(_verdict(figures, has_baseline=bool(saved)))
    if failures:
        raise typer.Exit(MACHINE_FAILED)


def _verdict(figures: dict[str, Any], *, has_baseline: bool) -> str:
    if figures["failures"]:
        return f"FAILED, for {count(len(figures['failures']), 'reason')} above."
    compared = ", and nothing was slower than the baseline" if has_baseline else ""
    return f"PASSED. Every answer was right{compared}."


def _write_json(figures: dict[str, Any], path: Path) -> None:
    with atomic_write(path) as file:
        file.write(dumps(figures, indent=2).encode() + b"\n")


def _write_plot(figures: dict[str, Any], path: Path) -> None:
    from pcs_jax.throughput.plot import chart

    with atomic_write(path) as file:
        chart(figures).savefig(file, format=path.suffix[1:].lower(), dpi=110)
