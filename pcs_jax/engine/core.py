"""One engine for every path: in memory or on disk, on one device or on many hosts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from pcs_jax.data.source import Source
from pcs_jax.engine import hosts
from pcs_jax.engine.compiled import compiled
from pcs_jax.engine.plan import DEFAULT_MEMORY, Hardware, make_plan
from pcs_jax.engine.stream import stream
from pcs_jax.errors import InputError
from pcs_jax.kernels import passes
from pcs_jax.kernels.normalize import Affine
from pcs_jax.kernels.passes import Block, Gram, RowScores, Tiling

Progress = Callable[[str, float], None]


class BadValue(InputError):
    """A value that stops the run, at a position that the caller can put names to."""

    def __init__(self, fault: str, sample: int, variable: int) -> None:
        super().__init__(fault, sample, variable)


class _Unclean(Exception):
    """These columns need more care than the pass was compiled for."""


@dataclass(frozen=True, eq=False)
class Engine:
    source: Source  # this host's columns
    offset: int  # where they start among all the columns
    hardware: Hardware
    covariates: np.ndarray | None  # orthonormal, and orthogonal to the intercept
    dtype: type[np.floating]
    progress: Progress | None = None
    fill: bool = False
    affine: Affine | None = None  # kept from the first pass, to spare later ones the work

    @classmethod
    def over(cls, source: Source, *args: Any) -> Self:
        mine = hosts.share(source.shape[1])
        if len(mine) < source.shape[1]:
            source = source.take(columns=np.arange(mine.start, mine.stop))
        return cls(source, mine.start, *args, fill=source.gap_code is not None)  # type: ignore[misc]

    def subset(self, columns: np.ndarray) -> Self:
        """An engine over these columns, in rising order. Each stays with its host."""
        start, stop = np.searchsorted(columns, [self.offset, self.offset + self.source.shape[1]])
        source = self.source.take(columns=columns[start:stop] - self.offset)
        return replace(self, source=source, offset=int(start), progress=None, affine=None)

    def loaded(self) -> Self:
        """The same with its columns gathered in memory, if the budget allows, for many passes."""
        source, budget = self.source, self.hardware.memory or DEFAULT_MEMORY
        with hosts.together():
            if not 0 < source.column_bytes * source.shape[1] <= budget // 4:
                return self
            reach = make_plan(self.hardware, source, 0, self.dtype).slab
            values = np.ascontiguousarray(source.read(reach=reach))
        return replace(self, source=Source(values, gap_code=source.gap_code))

    def survey(self, *, allow_gaps: bool) -> tuple[Self, Gram]:
        """The first pass. It assumes clean data, and starts again with more care if it must."""
        engine = replace(self, affine=None)
        with hosts.together():
            while True:
                try:
                    total, affine = engine._sum_gram(None, allow_gaps)
                    break
                except _Unclean as unclean:
                    engine = engine._more_careful(unclean.args[0], allow_gaps)
        wide = hosts.stack(engine.dtype == np.float64).any()
        engine = replace(engine, dtype=np.float64 if wide else np.float32, affine=affine)
        return engine, Gram(*(hosts.stack(part).sum(0) for part in total))

    def gram(self, gamma: np.ndarray) -> np.ndarray:
        """The n x n sum of gamma z z', for an engine that `survey` returned."""
        with hosts.together():
            total, _ = self._sum_gram(gamma[self.offset :].astype(self.dtype), allow_gaps=True)
        return hosts.stack(total.matrix).sum(0)

    def score(self, solver: np.ndarray, targets: np.ndarray, delta: int | None) -> RowScores:
        """The second pass, over h = targets @ z / |solver @ z|. See `passes.score`."""
        p = self.source.shape[1]
        rho, norm = np.empty(p, self.dtype), np.empty(p, self.dtype)
        peaks = np.zeros(len(targets))
        factor = np.asarray(np.linalg.qr(solver, mode="r"))
        responses = targets.shape[0] * targets.shape[1]
        blocks = self._map(
            "Scoring", passes.score, (factor, targets), responses, delta=delta, triangular=True
        )
        with hosts.together():
            for columns, part in blocks:
                width = columns.stop - columns.start
                rho[columns], norm[columns] = part.rho[:width], part.norm[:width]
                peaks = np.maximum(peaks, part.peaks)
        return RowScores(hosts.concatenate(rho), hosts.concatenate(norm), hosts.stack(peaks).max(0))

    def each_direction(
        self, solver: np.ndarray, use: Callable[[np.ndarray], Any], responses: int, label: str = ""
    ) -> Iterator[tuple[slice, Any]]:
        """For each of this host's blocks, `use` of its unit vectors G+ u / D, as rows.

        `use` runs on the worker threads, and is expected to meet `responses` responses.
        """
        return self._map(
            label, passes.directions, (solver,), responses, lambda out, width: use(out[:, :width].T)
        )

    def _sum_gram(self, gamma: np.ndarray | None, allow_gaps: bool) -> tuple[Gram, Affine | None]:
        n = self.source.shape[0]
        matrix, counts, kept = np.zeros((n, n)), np.zeros(4, np.int64), []
        # Centres and scales are small beside an array in memory, but not beside a streamed file.
        keep = self.source.in_memory and self.covariates is None and not self.fill
        for columns, (part, affine) in self._map("Summing G", passes.gram, (), 0, gamma=gamma):
            if not np.isfinite(part.matrix.trace()) or (part.gaps and not allow_gaps):
                raise _Unclean(columns)
            matrix += part.matrix
            counts += part[1:]
            kept += [np.stack(affine)[:, : columns.stop - columns.start]] if keep else []
        return Gram(matrix, *counts), Affine(*np.hstack(kept)) if kept else None

    def _more_careful(self, columns: slice, allow_gaps: bool) -> Self:
        values = self.source.take(columns=np.r_[columns]).read_floats()
        gaps = np.isnan(values)
        bad = np.isinf(values) | (gaps & (not allow_gaps))
        if bad.any():
            variable, sample = np.argwhere(bad.T)[0]
            fault = "missing" if gaps[sample, variable] else "infinite"
            raise BadValue(fault, int(sample), self.offset + columns.start + int(variable))
        if gaps.any() and not self.fill:
            return replace(self, fill=True)
        if self.dtype == np.float64:
            raise InputError("X holds values too large for float64 arithmetic. Rescale it.")
        return replace(self, dtype=np.float64)

    def _map(
        self,
        label: str,
        kernel: Callable[..., Any],
        operands: tuple[np.ndarray, ...],
        responses: int,
        finish: Callable[[Any, int], Any] = lambda out, width: out,
        gamma: np.ndarray | None = None,
        **static: Any,
    ) -> Iterator[tuple[slice, Any]]:
        source, devices = self.source, self.hardware.devices
        plan = make_plan(self.hardware, source, responses, self.dtype)
        tiling = Tiling(plan.tile, plan.chunk, self.dtype, self.fill, source.gap_code)
        program = compiled(kernel, devices[0].platform, plan.work)
        constants = jax.tree.map(lambda a: a.astype(self.dtype), (self.covariates, operands))
        placed = dict.fromkeys(devices, constants)
        if source.shape[1] > plan.block:  # transfer them once, not with every block
            for device in devices:
                with jax.enable_x64(True), jax.default_device(device):
                    placed[device] = jax.device_put(constants)

        def work(buffer: np.ndarray, columns: slice, device: Any) -> Any:
            width, (covariates, operands) = columns.stop - columns.start, placed[device]
            weights, affine = jax.tree.map(
                lambda a: np.pad(a[columns], (0, plan.block - width)), (gamma, self.affine)
            )
            block = Block(buffer, covariates, np.int32(-(-width // plan.tile)), weights, affine)  # type: ignore[arg-type]
            out = program(block, *operands, tiling=tiling, **static)
            return finish(jax.tree.map(np.asarray, out), width)

        for columns, result in stream(source, plan, devices, work):
            if self.progress is not None:
                self.progress(label, columns.stop / source.shape[1])
            yield columns, result
