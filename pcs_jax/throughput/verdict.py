"""Whether a node passes, judged from the figures of `pcs bench`."""

import json
import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pcs_jax.errors import InputError
from pcs_jax.throughput.studies import TOLERANCE, Case

Figures = dict[str, Any]

_RATES = {  # that a baseline holds a run to, and their names in a message
    "kernel_variables_per_second": "the kernels",
    "resident_variables_per_second": "the call with X on the devices",
    "variables_per_second": "the call with X on the host",
}


@dataclass(frozen=True)
class Standard:
    """What a node must reach, besides right answers. `pcs bench --help` describes these."""

    min_rate: float
    min_gflops: float
    tolerance: float
    baseline: dict[Case, Figures]  # a saved run's figures for each of its cases

    def __post_init__(self) -> None:
        if not 0 <= self.tolerance < math.inf:
            raise InputError(f"tolerance must be a number of at least 0, not {self.tolerance}.")

    def failures(self, figures: Figures) -> Iterator[str]:
        """A sentence for each reason to fail the node."""
        if figures["fell_back_to_cpu"]:
            yield (
                "The GPU did not start, so the CPU ran instead. Add --device gpu to see why, or "
                "--device cpu to test the CPU."
            )
        yield from wrong_answers(figures)
        for run in figures["runs"]:
            yield from self._slow_devices(run["devices"], f"at {_case(run)}")
            yield from self._slower_than_baseline(run)
        if figures["sustained"]:
            yield from self._slow_devices(figures["sustained"][-1]["devices"], "under load")
        if figures["variables_per_second"] < self.min_rate:
            yield f"Below the floor of {self.min_rate:,.0f} variables a second."
        if figures["gflops"] < self.min_gflops:
            yield f"Below the floor of {self.min_gflops:g} GFLOP/s."

    def warnings(self, figures: Figures) -> Iterator[str]:
        """A sentence for each device that slowed under load, and for each case not compared."""
        for history in zip(*(each["devices"] for each in figures["sustained"]), strict=True):
            first, *later = (interval["kernel_seconds"] for interval in history)
            if (slowdown := max(later) / first - 1) > self.tolerance:
                yield (
                    f"{history[0]['name']} became {slowdown:.0%} slower under load. It may be "
                    "throttled, so check its temperature and its power limit."
                )
        for run in figures["runs"]:
            if self.baseline and _case(run) not in self.baseline:
                yield f"The baseline has no run at {_case(run)}, so that was not compared."

    def _slow_devices(self, devices: list[Figures], when: str) -> Iterator[str]:
        """A device is slow if even its best run is slower than the usual run of its kind."""
        for device in devices:
            others = [
                other["kernel_seconds"]
                for other in devices
                if other is not device and other["kind"] == device["kind"]
            ]
            usual = statistics.median(others) if others else math.inf
            if device["kernel_best_seconds"] > (1 + self.tolerance) * usual:
                slowdown = device["kernel_seconds"] / usual - 1
                yield f"{device['name']} is {slowdown:.0%} slower than the other devices {when}."

    def _slower_than_baseline(self, run: Figures) -> Iterator[str]:
        saved, key = self.baseline.get(_case(run), {}), "kernel_variables_per_second"
        devices, saved_devices = run["devices"], saved.get("devices", [])
        if len(devices) < len(saved_devices):
            yield f"The baseline has {len(saved_devices)} devices, and this run {len(devices)}."
        rates = [(name, rate, run, saved) for rate, name in _RATES.items() if rate in saved]
        if len(devices) > 1:
            for device, before in zip(devices, saved_devices, strict=False):
                rates.append((f"the kernels on {device['name']}", key, device, before))
        for name, rate, now, before in rates:
            if (slowdown := before[rate] / now[rate] - 1) > self.tolerance:
                yield (
                    f"Slower than the baseline by {slowdown:.0%}: {name}, at {_case(run)} "
                    f"({rate} is {now[rate]:.3g}, and was {before[rate]:.3g})."
                )


def wrong_answers(figures: Figures) -> Iterator[str]:
    """A sentence for each timed run or checked option that disagreed with float64."""

    def wrong(where: str, error: float) -> str:
        return f"Wrong answer {where}: rho is {error:.2g} from float64."

    for run in figures["runs"]:
        if run["max_error"] > TOLERANCE:
            yield wrong(f"from the whole call at {_case(run)}", run["max_error"])
        if run["planted_missed"]:
            yield f"Missed {run['planted_missed']} of the planted variables at {_case(run)}."
        for device in run["devices"]:
            if device["error"] > run["kernel_tolerance"]:
                yield wrong(f"from {device['name']} at {_case(run)}", device["error"])
    for interval in figures["sustained"]:
        for device in interval["devices"]:
            if device["error"] > figures["kernel_tolerance"]:
                when = f"within {interval['seconds']:.0f} seconds of load"
                yield wrong(f"from {device['name']} {when}", device["error"])
    for option, error in figures["option_errors"].items():
        if error is not None and error > TOLERANCE:
            yield wrong(f"with {option.replace('_', ' ')}", error)


def fastest_setting(figures: Figures) -> str | None:
    """The setting with the quickest whole call, of those that gave the right answer."""
    right = _right_settings(figures)
    return min(right, key=lambda tried: tried["seconds"])["setting"] if right else None


def advised_setting(figures: Figures) -> str | None:
    """The setting with the quickest kernels, if it gains more than the spread of the timings."""
    present = figures["devices"][0]
    clear_gains = [
        tried
        for tried in _right_settings(figures)
        if 1 - tried["kernel_seconds"] / present["kernel_seconds"]
        > tried["kernel_spread"] + present["kernel_spread"]
    ]
    best = min(clear_gains, key=lambda tried: tried["kernel_seconds"], default=None)
    return best["setting"] if best else None


def _right_settings(figures: Figures) -> list[Figures]:
    ran = (tried for tried in figures["settings"] if not tried["failure"])
    return [tried for tried in ran if tried["error"] <= figures["kernel_tolerance"]]


def read_baseline(path: Path, cases: list[Case]) -> dict[Case, Figures]:
    """A saved run's figures by case. A file from an earlier release has one case, and no `runs`."""
    try:
        saved = json.loads(path.read_bytes())
        runs = {_case(run): run for run in saved.get("runs", [saved])}
    except OSError as error:
        raise InputError(f"Cannot open the baseline {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The baseline {path} is not a file from pcs bench --json.") from error
    if not runs.keys() & cases:
        held = "; ".join(f"{case}, delta = {case.delta}" for case in runs) or "no finished run"
        raise InputError(
            f"The baseline {path} has none of this run's sizes. It has {held}. Give the same "
            "-n, -p, -q, --delta and --dtype."
        )
    return runs


def _case(run: Figures) -> Case:
    return Case(*(run[name] for name in Case._fields))
