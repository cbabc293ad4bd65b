"""A run of `pcs bench`, a step at a time. docs/nodes.md describes the figures."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pcs_jax.core.engine import hosts
from pcs_jax.core.engine.devices.cluster import local_devices
from pcs_jax.core.engine.hardware import find_hardware
from pcs_jax.errors import InputError, check_choice, check_delta, check_integer, check_sample_count
from pcs_jax.settings import Settings
from pcs_jax.throughput import calls, kernels, machine, peers, table, tuning, verdict
from pcs_jax.throughput.options import option_errors
from pcs_jax.throughput.studies import Case, PlantedStudy, needed_operations
from pcs_jax.throughput.timing import Timing

Figures = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """What to measure. `pcs bench --help` describes these."""

    cases: list[Case]
    repeats: int
    seed: int
    device: str | None
    peers: bool
    seconds: float

    def __post_init__(self) -> None:
        Settings(seed=self.seed, device=self.device)  # which checks them
        check_integer("repeats", self.repeats, 1)
        if not 0 <= self.seconds < math.inf:
            raise InputError(f"seconds must be a number of at least 0, not {self.seconds}.")
        for case in self.cases:
            for name in "n", "p", "q":
                check_integer(name, getattr(case, name), 1)
            check_sample_count(case.n)
            check_delta(case.delta, case.q)
            check_choice("dtype", case.dtype, ("float32", "float64", "int8"))


class Measurement:
    """`steps` fills `figures`, under the names that the JSON file has."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.hardware = trial, find_hardware(trial.device)
        self.devices = local_devices(trial.device)
        self.figures: Figures = {
            **machine.description(self.hardware),
            "fell_back_to_cpu": machine.fell_back_to_the_cpu(self.hardware, trial.device),
            "runs": [],
            "devices": [],
            "sustained": [],
            "option_errors": {},
            "settings": [],
            "fastest": None,
            "advised": None,
        }

    def steps(self) -> Iterator[str]:
        """Measure everything, and yield each line of the table as soon as its figures are in."""
        yield table.title(self.figures)
        yield table.RUNS
        for case in self.trial.cases:
            yield from self._run(case)
        yield table.DEVICES
        yield from map(table.device, self.figures["devices"])
        self.figures["option_errors"] = option_errors(self.hardware, self.trial.seed)
        yield table.options(self.figures["option_errors"])
        if self.trial.seconds:
            yield from self._sustain(self.trial.cases[0])
        # A process of its own could not join the other hosts.
        if hosts.count() == 1 and tuning.kernel_settings(self.hardware):
            yield from self._tune(self.trial.cases[0])

    def _run(self, case: Case) -> Iterator[str]:
        study = PlantedStudy.of(case, self.trial.seed)
        run = case._asdict() | self._time_calls(case, study)
        run |= self._time_kernels(case, study)
        run |= self._shares(case, run)
        if not self.figures["runs"]:  # the released keys describe the first combination
            self.figures |= run
            self.figures["transfer_gb_per_second"] = machine.transfer_rate(self.hardware.devices)
        self.figures["runs"].append(run)
        yield table.run(run)
        if self.trial.peers:
            run["peers"] = []
            for peer in self._time_peers(case, study, run):
                run["peers"].append(peer)
                yield table.peer(peer)

    def _time_calls(self, case: Case, study: PlantedStudy) -> Figures:
        """Whole screens, with X on the host and then on the devices. One stream stands for both."""
        # A screen would take a small study to the CPU, unless it is told where to run.
        device = "gpu" if self.hardware.platform == "gpu" else self.trial.device
        repeats = self.trial.repeats
        is_streamed = case.rounds > 1 or hosts.count() > 1
        if is_streamed:
            host = calls.time_stream(case, device, self.trial.seed, repeats)
        else:
            host = calls.time_screen(case, study, study.x, device, repeats)
        if not self.figures["runs"]:
            self.figures |= machine.peak_memory(self.devices)
        resident = host
        if not is_streamed:
            x = calls.sharded(study.x, self.hardware.devices)
            resident = calls.time_screen(case, study, x, device, repeats)
        figures: Figures = {"streamed": is_streamed}
        for prefix, timing in ("", host.timing), ("resident_", resident.timing):
            figures[f"{prefix}seconds"] = timing.median
            figures[f"{prefix}spread"] = timing.spread
            figures[f"{prefix}variables_per_second"] = case.p / timing.median
            figures[f"{prefix}gflops"] = case.plain_operations / timing.median / 1e9
        return figures | {
            "compile_seconds": max(host.first_seconds - host.timing.median, 0.0),
            "planted": len(study.planted),
            "planted_selected": min(host.selected, resident.selected),
            "planted_missed": max(host.missed, resident.missed),
            "max_error": max(host.timing.error, resident.timing.error),
        }

    def _time_kernels(self, case: Case, study: PlantedStudy) -> Figures:
        """Each device screens all the variables. The node's time is that of the slowest, were the
        variables shared out."""
        timings = kernels.time_in_turn(self._kernels(case, study), self.trial.repeats)
        operations = needed_operations(case.n, case.p, case.q)
        devices = []
        for figures, roofline, timing in zip(
            self._device_figures(case, timings), self._rooflines, timings, strict=True
        ):
            share = roofline.least_seconds(operations, 2 * case.bytes) / timing.median
            devices.append(figures | roofline._asdict() | {"share_of_roofline": share})
        devices = _of_all_hosts(devices)
        slowest = max(devices, key=lambda device: device["kernel_seconds"])
        seconds = slowest["kernel_seconds"] / self._processors(devices)
        return {
            "kernel_seconds": seconds,
            "kernel_variables_per_second": case.p / seconds,
            "kernel_spread": slowest["kernel_spread"],
            "share_of_roofline": slowest["share_of_roofline"],
            "kernel_tolerance": kernels.tolerance(study),
            "devices": devices,
        }

    def _shares(self, case: Case, run: Figures) -> Figures:
        """The whole calls' rates, against those of all the devices together."""
        devices = run["devices"]
        matmul, memory = (
            self._processors(devices) * float(np.mean([device[name] for device in devices]))
            for name in machine.Roofline._fields
        )
        needed_gflops = needed_operations(case.n, case.p, case.q) / run["seconds"] / 1e9
        return {
            "matmul_gflops": matmul,
            "share_of_matmul": run["gflops"] / matmul,
            "needed_share_of_matmul": needed_gflops / matmul,
            "memory_gb_per_second": memory,
            "share_of_memory_bandwidth": 2 * case.bytes / 1e9 / run["resident_seconds"] / memory,
        }

    def _time_peers(self, case: Case, study: PlantedStudy, run: Figures) -> Iterator[Figures]:
        """The formulas stand beside one device's kernels, and the CPU beside the whole call."""
        for name, time_peer in peers.each_peer(case, study, self.devices[0], self.trial.repeats):
            try:
                timing = time_peer()
            except RuntimeError as error:  # the peer ran out of memory, or cannot use this device
                yield {"name": name, "failure": tuning.first_line(error)}
                continue
            seconds = timing.median * case.rounds
            ours = run["devices"][0]["kernel_seconds"]
            yield {
                "name": name,
                "seconds": seconds,
                "variables_per_second": case.p / seconds,
                "speed_up": seconds / (run["resident_seconds"] if name == peers.CPU else ours),
                "error": timing.error,
                "failure": None,
            }

    def _sustain(self, case: Case) -> Iterator[str]:
        on_devices = self._kernels(case, PlantedStudy.of(case, self.trial.seed))
        yield table.SUSTAINED
        for elapsed, timings in kernels.sustain(on_devices, self.trial.seconds):
            devices = _of_all_hosts(self._device_figures(case, timings))
            self.figures["sustained"].append({"seconds": elapsed, "devices": devices})
            yield table.interval(self.figures["sustained"])

    def _tune(self, case: Case) -> Iterator[str]:
        yield table.SETTINGS
        for setting in tuning.kernel_settings(self.hardware):
            tried = tuning.try_setting(setting, case, self.trial.device, self.trial.seed)
            self.figures["settings"].append(tried)
            self.figures["fastest"] = verdict.fastest_setting(self.figures)
            self.figures["advised"] = verdict.advised_setting(self.figures)
            yield table.setting(tried, self.figures["kernel_tolerance"])

    def _kernels(self, case: Case, study: PlantedStudy) -> list[kernels.DeviceKernels]:
        return [kernels.DeviceKernels(case, study, device) for device in self.devices]

    def _device_figures(self, case: Case, timings: list[Timing]) -> list[Figures]:
        return [
            {
                "name": self._name(device),
                "kind": device.device_kind,
                "kernel_seconds": timing.median,
                "kernel_variables_per_second": case.p / timing.median,
                "kernel_best_seconds": min(timing.seconds),
                "kernel_spread": timing.spread,
                "error": timing.error,
            }
            for device, timing in zip(self.devices, timings, strict=True)
        ]

    def _name(self, device: jax.Device) -> str:
        name = f"{device.platform}:{device.local_hardware_id}"
        if hosts.count() == 1:
            return name
        return f"{name} of host {jax.process_index()} ({self.figures['host']})"

    @cached_property
    def _rooflines(self) -> list[machine.Roofline]:
        if self.hardware.platform == "cpu":
            return [machine.Roofline.of(self.devices[0])] * len(self.devices)
        return list(map(machine.Roofline.of, self.devices))

    def _processors(self, devices: list[Figures]) -> int:
        """How many of the devices can work at once. A host's CPU devices share its cores."""
        return hosts.count() if self.hardware.platform == "cpu" else len(devices)


def _of_all_hosts(entries: list[Figures]) -> list[Figures]:
    """Every host's entries, in host order."""
    text = "".join(json.dumps(entry) + "\n" for entry in entries)
    lines = hosts.concatenate(np.frombuffer(text.encode(), np.uint8)).tobytes().splitlines()
    return list(map(json.loads, lines))
