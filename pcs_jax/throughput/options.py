"""The options that take other paths through the kernels, each checked on a small study."""

from dataclasses import replace

import jax
import numpy as np

from pcs_jax.api import screen
from pcs_jax.core.engine.engine import Engine
from pcs_jax.core.engine.hardware import Hardware
from pcs_jax.core.records import Conversion
from pcs_jax.core.source import Source
from pcs_jax.errors import InputError, PCSWarning
from pcs_jax.threads import ignoring
from pcs_jax.throughput.calls import sharded
from pcs_jax.throughput.studies import Case, PlantedStudy, distance, standardised

_CASE = Case(n=100, p=6000, q=40, delta=1, dtype="float32")  # large enough to run in float32
_MISSING, _COVARIATES, _DELTA, _PERMUTATIONS = 0.02, 3, 3, 20


def option_errors(hardware: Hardware, seed: int) -> dict[str, float | None]:
    """The largest error in rho for each option, or None where there is nothing to run it on."""
    rng, plain = np.random.default_rng(seed), PlantedStudy.of(_CASE, seed)
    device = hardware.platform if hardware.platform in ("cpu", "gpu") else None

    def error(study: PlantedStudy, x: np.ndarray | jax.Array | None = None) -> float:
        x = study.x if x is None else x
        with ignoring(PCSWarning):
            result = screen(x, study.y, study.delta, covariates=study.covariates, device=device)
        return study.error(result.rho[: _CASE.p])

    incomplete = np.where(rng.random(plain.x.shape) < _MISSING, np.float32("nan"), plain.x)
    covariates = rng.standard_normal((_CASE.n, _COVARIATES))
    can_shard = len(hardware.devices) > 1 and jax.process_count() == 1
    return {
        "missing_values": error(replace(plain, x=incomplete)),
        "covariates": error(replace(plain, covariates=covariates)),
        "delta": error(replace(plain, delta=_DELTA)),
        "permutations": _error_in_peaks(plain, hardware, rng),
        "int8": error(replace(plain, x=rng.integers(3, size=plain.x.shape, dtype=np.int8))),
        "several_devices": error(plain, sharded(plain.x, hardware.devices)) if can_shard else None,
    }


def _error_in_peaks(study: PlantedStudy, hardware: Hardware, rng: np.random.Generator) -> float:
    """The error in each permutation's largest score, which is all that a screen takes from one."""
    targets = np.stack([rng.permutation(standardised(study.y)).T for _ in range(_PERMUTATIONS)])
    engine = Engine.of(Source(study.x), hardware, Conversion(np.float32), None, InputError)
    peaks = engine.score(None, targets, delta=1).peaks
    return distance(peaks, np.abs(targets @ standardised(study.x)).max((1, 2)))
