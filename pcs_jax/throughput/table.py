"""The lines that `pcs bench` prints. Their columns have fixed widths, so each can come at once."""

from typing import Any

from pcs_jax.throughput import peers
from pcs_jax.throughput.studies import TOLERANCE

Figures = dict[str, Any]

_RUN = "{:>6} {:>13} {:>7} {:<7} {:>10} {:>6} {:>8} {:>11} {:>11} {:>9} {:>7}"
_DEVICE = "{:<8} {:>10} {:>6} {:>8} {:>9} {:>7} {:>7}  {}"
_INTERVAL = "{:>12} {:>10} {:>13} {:>7}  {}"
_SETTING = "{:<24} {:>10} {:>6} {:>11} {:>7}"
_KERNELS = "kernels ms", "spread"

RUNS = "\n" + _RUN.format(
    "n", "p", "q", "type", *_KERNELS, "roofline", "variables/s", "resident ms", "host ms", "error"
)
DEVICES = "\n" + _DEVICE.format("device", *_KERNELS, "roofline", "GFLOP/s", "GB/s", "error", "kind")
SUSTAINED = "\n" + _INTERVAL.format(
    "s under load", "kernels ms", "against first", "error", "slowest"
)
SETTINGS = "\n" + _SETTING.format("PCS_KERNELS", *_KERNELS, "resident ms", "error")


def title(figures: Figures) -> str:
    driver = f", driver {figures['driver']}" if figures["driver"] else ""
    return (
        f"{figures['host']}: {figures['device']} with the {figures['kernels']} kernels{driver}, "
        f"JAX {figures['jax']}, {figures['date']}"
    )


def run(run: Figures) -> str:
    error = max(device["error"] for device in run["devices"])
    is_wrong = error > run["kernel_tolerance"] or run["max_error"] > TOLERANCE
    return _RUN.format(
        *(f"{run[size]:,}" for size in "npq"),
        run["dtype"],
        *_kernels(run),
        f"{run['share_of_roofline']:.0%}",
        f"{run['kernel_variables_per_second']:.3g}",
        milliseconds(run["resident_seconds"]),
        "streamed" if run["streamed"] else milliseconds(run["seconds"]),
        "WRONG" if is_wrong or run["planted_missed"] else f"{max(error, run['max_error']):.0e}",
    )


def peer(peer: Figures) -> str:
    if peer["failure"]:
        return f"{'':8}{peer['name']} failed: {peer['failure']}"
    ours = "our whole call is" if peer["name"] == peers.CPU else "one device's kernels are"
    return (
        f"{'':8}{peer['name']}: {milliseconds(peer['seconds'])} ms, error {peer['error']:.0e}; "
        f"{ours} {peer['speed_up']:.3g} times as fast"
    )


def device(device: Figures) -> str:
    name, _, host = device["name"].partition(" ")
    return _DEVICE.format(
        name,
        *_kernels(device),
        f"{device['share_of_roofline']:.0%}",
        f"{device['matmul_gflops']:,.0f}",
        f"{device['memory_gb_per_second']:,.0f}",
        f"{device['error']:.0e}",
        f"{device['kind']} {host}".strip(),
    )


def options(errors: dict[str, float | None]) -> str:
    checked = {name.replace("_", " "): e for name, e in errors.items() if e is not None}
    return f"\nWith {', '.join(checked)}: the largest error is {max(checked.values()):.0e}."


def interval(so_far: list[Figures]) -> str:
    """The latest interval of a sustained load, by its slowest device."""
    first, latest = so_far[0]["devices"], so_far[-1]["devices"]
    slowest, at_first = max(zip(latest, first, strict=True), key=lambda d: d[0]["kernel_seconds"])
    return _INTERVAL.format(
        f"{so_far[-1]['seconds']:.1f}",
        milliseconds(slowest["kernel_seconds"]),
        f"{slowest['kernel_seconds'] / at_first['kernel_seconds'] - 1:+.0%}",
        f"{max(device['error'] for device in latest):.0e}",
        slowest["name"],
    )


def setting(tried: Figures, tolerance: float) -> str:
    if tried["failure"]:
        return f"{tried['setting']:<24} skipped: {tried['failure']}"
    error = "WRONG" if tried["error"] > tolerance else f"{tried['error']:.0e}"
    return _SETTING.format(
        tried["setting"], *_kernels(tried), milliseconds(tried["seconds"]), error
    )


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.1 else f"{1e3 * seconds:.3g}"


def _kernels(figures: Figures) -> tuple[str, str]:
    return milliseconds(figures["kernel_seconds"]), f"{figures['kernel_spread']:.0%}"
