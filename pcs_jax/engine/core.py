"""One engine for every path: in memory or on disk, on one device or on many hosts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import jax
import numpy as np

from pcs_jax.data.source import Source
from pcs_jax.engine import hosts, resident, spreads
from pcs_jax.engine.devices import DevicePasses, Stager
from pcs_jax.engine.hardware import Hardware
from pcs_jax.engine.plan import Plan, fits_on_devices, make_plan, spare_memory
from pcs_jax.engine.stream import stream
from pcs_jax.errors import InputError
from pcs_jax.kernels.native.host import HostPasses
from pcs_jax.kernels.normalize import Tally
from pcs_jax.kernels.passes import Block, Gram, Passes, Reading, RowScores

T = TypeVar("T")
Progress = Callable[[str, float], None]
BlockPasses = HostPasses | DevicePasses


class BadValue(InputError):
    """A value that stops the run, at a position that the caller can put names to."""

    def __init__(self, fault: str, sample: int, variable: int) -> None:
        super().__init__(fault, sample, variable)


class _NeedsFloat64(Exception):
    pass


@dataclass(eq=False, kw_only=True)
class Engine:
    """The passes over all of X. One that finds float32 too coarse widens `dtype` for good."""

    source: Source  # this host's columns
    offset: int = 0  # where they start among all the columns
    hardware: Hardware
    covariates: np.ndarray | None  # orthonormal, and orthogonal to the intercept
    dtype: type[np.floating]
    fill: bool  # gaps take their variable's mean, and are not an error
    progress: Progress | None = None

    def own_share(self) -> Self:
        """From an engine over all of X, the one over this host's columns."""
        p = self.source.shape[1]
        mine = resident.own_columns(self.source)
        mine = hosts.share(p) if mine is None else mine
        if len(mine) == p:
            return self
        source = self.source.take(columns=np.arange(mine.start, mine.stop))
        return replace(self, source=source, offset=mine.start)

    def on_devices(self) -> Self:
        """The same with X sent to the devices for all the passes to come, if it fits there."""
        source, hardware = self.source, self.hardware
        with hosts.together():
            if hardware.native or resident.is_resident(source) or not source.shape[1]:
                return self
            plan = make_plan(hardware, source, 0, self.dtype)
            if not fits_on_devices(hardware, source, plan):
                return self
            sent = self._reported("Sending X", resident.upload(source, plan, hardware.devices))
            matrix = resident.DeviceMatrix([shard for _, shard in sent], source.shape)
        return replace(self, source=Source(matrix, gap_code=source.gap_code))

    def subset(self, columns: np.ndarray) -> Self:
        """An engine over these columns, in rising order. Each stays with its host."""
        start, stop = np.searchsorted(columns, [self.offset, self.offset + self.source.shape[1]])
        source = self.source.take(columns=columns[start:stop] - self.offset)
        return replace(self, source=source, offset=int(start), progress=None)

    def loaded(self) -> Self:
        """The same with its columns gathered for many passes, if they are few enough."""
        source, gathered = self.source, self
        with hosts.together():
            fits = 0 < source.column_bytes * source.shape[1] <= spare_memory(self.hardware)
            if fits and (self.hardware.native or not resident.is_resident(source)):
                values = source.read(reach=make_plan(self.hardware, source, 0, self.dtype).slab)
                gathered = replace(self, source=Source(values, gap_code=source.gap_code))
        return gathered.on_devices()

    def gram(self, gamma: np.ndarray | None = None) -> Gram:
        """The first pass: the sum of gamma z z', in float64."""

        def run() -> Gram:
            n, p = self.source.shape
            mine = None if gamma is None else gamma[self.offset :][:p].astype(self.dtype)
            lower, tallies = np.zeros((n, n)), []
            blocks = self._map("Summing G", lambda passes, block, _: passes.gram(block), gamma=mine)
            for columns, part in blocks:
                tallies.append(self._checked(part.tally, columns))
                lower += part.lower
            return Gram(lower, _sum(tallies))

        lower, tally = self._carefully(run)
        return Gram(hosts.total(lower), _over_hosts(tally))

    def score(self, factor: np.ndarray | None, targets: np.ndarray, delta: int | None) -> RowScores:
        """The second pass, over h = targets @ z / |factor @ z|. See `Passes.score`."""

        def run() -> RowScores:
            rho, norm = (np.empty(self.source.shape[1], self.dtype) for _ in range(2))

            def score_block(
                passes: BlockPasses, block: Block, columns: slice, factor: Any, targets: Any
            ) -> RowScores:
                return passes.score(block, factor, targets, delta, (rho[columns], norm[columns]))

            peaks, tallies = np.zeros(len(targets)), []
            responses = targets.shape[0] * targets.shape[1]
            blocks = self._map("Scoring", score_block, (factor, targets), responses)
            for columns, part in blocks:
                tallies.append(self._checked(part.tally, columns))
                peaks = np.maximum(peaks, part.peaks)
            return RowScores(rho, norm, peaks, _sum(tallies))

        *scores, peaks, tally = self._carefully(run)
        rho, norm = (hosts.concatenate(part.astype(self.dtype, copy=False)) for part in scores)
        return RowScores(rho, norm, hosts.stack(peaks).max(0), _over_hosts(tally))

    def each_direction(
        self, solver: np.ndarray, use: Callable[[np.ndarray], T], responses: int, label: str = ""
    ) -> Iterator[tuple[slice, T]]:
        """For each of this host's blocks, in any order, `use` of its rows of G+ u / D.

        `use` runs on the worker threads, and is expected to meet `responses` responses. Another
        pass must have checked the columns already.
        """

        def directions(passes: BlockPasses, block: Block, columns: slice, solver: Any) -> T:
            w = passes.project(block, solver)[:, : columns.stop - columns.start]
            lengths = np.sqrt(np.einsum("ij,ij->j", w, w))
            return use((w / np.where(lengths > 0, lengths, 1)).T)

        return self._map(label, directions, (solver,), responses)

    def each_values(self, use: Callable[[np.ndarray, slice], T]) -> Iterator[tuple[slice, T]]:
        """For each of this host's blocks, in any order, `use` of its values and its columns.

        The values are float64, with NaN for gaps. A column may have been shifted.
        """

        def work(x: Any, columns: slice) -> T:
            stored = jax.device_get(x)[:, : columns.stop - columns.start]
            values = _without_offset(stored).astype(np.float64)
            if self.source.gap_code is not None:
                values[stored == self.source.gap_code] = np.nan
            return use(values, columns)

        return self._each_stored(work)

    def directions(self, columns: np.ndarray, solver: np.ndarray) -> np.ndarray:
        """The rows of G+ u / D for some rising `columns`, on every host."""
        with hosts.together():
            found = self.subset(columns).each_direction(solver, lambda rows: rows, 0)
            blocks = [rows for _, rows in sorted(found, key=lambda block: block[0].start)]
        return hosts.concatenate(np.vstack([np.empty((0, len(solver)), self.dtype), *blocks]))

    def variances(self) -> np.ndarray:
        """Of every variable, in its own units."""
        own = np.empty(self.source.shape[1])
        with hosts.together():
            blocks = self._each_stored(lambda x, _: spreads.variances(x, self.source.gap_code))
            for columns, block in self._reported("Measuring spreads", blocks):
                own[columns] = block[: columns.stop - columns.start]
        return hosts.concatenate(own)

    def _each_stored(self, work: Callable[[Any, slice], T]) -> Iterator[tuple[slice, T]]:
        """`work` on each block where it lies. One on a device may be padded."""
        plan = make_plan(self.hardware, self.source, 0, np.float64)
        each_block = resident.each_block if resident.is_resident(self.source) else stream
        return each_block(self.source, plan, work)

    def _carefully(self, run: Callable[[], T]) -> T:
        """Run this host's part of a pass, again in float64 if need be. All hosts then widen."""
        with hosts.together():
            try:
                result = run()
            except _NeedsFloat64:
                self.dtype = np.float64
                result = run()
        if hosts.stack(self.dtype == np.float64).any():
            self.dtype = np.float64
        return result

    def _checked(self, tally: Tally, columns: slice) -> Tally:
        if tally.broken:
            self._refuse_bad_values(columns)
            if self.dtype == np.float64:
                raise InputError("X holds values too large for float64 arithmetic. Rescale it.")
        if self.dtype == np.float32 and (tally.broken or tally.fragile):
            raise _NeedsFloat64
        return tally

    def _refuse_bad_values(self, columns: slice) -> None:
        values = self.source.take(columns=np.r_[columns]).read_floats()
        bad = np.isinf(values) if self.fill else ~np.isfinite(values)
        if bad.any():
            variable, sample = np.argwhere(bad.T)[0]
            fault = "missing" if np.isnan(values[sample, variable]) else "infinite"
            raise BadValue(fault, int(sample), self.offset + columns.start + int(variable))

    def _map(
        self,
        label: str,
        call: Callable[..., T],
        operands: tuple[np.ndarray | None, ...] = (),
        responses: int = 0,
        gamma: np.ndarray | None = None,
    ) -> Iterator[tuple[slice, T]]:
        """`call(passes, block, columns, *operands)` for each block, in a fixed order."""
        plan = make_plan(self.hardware, self.source, responses, self.dtype)
        passes = self._passes(plan)
        held = {
            device: [None if a is None else on.hold(a) for a in (self.covariates, *operands)]
            for device, on in passes.items()
        }

        def work(x: Any, columns: slice) -> T:
            device = None if self.hardware.native else x.device
            covariates, *constants = held[device]
            block = Block(x, covariates, None if gamma is None else gamma[columns])
            return call(passes[device], block, columns, *constants)

        return self._reported(label, self._each_block(plan, work))

    def _passes(self, plan: Plan) -> dict[Any, BlockPasses]:
        """For each device; the native passes have none."""
        reading = Reading(self.dtype, self.fill, self.source.gap_code)
        if self.hardware.native:
            return {None: HostPasses(self.hardware.kernels, reading)}
        passes = Passes(reading, plan.tiling)
        return {device: DevicePasses(passes, device) for device in self.hardware.devices}

    def _each_block(self, plan: Plan, work: Callable[[Any, slice], T]) -> Iterator[tuple[slice, T]]:
        if self.hardware.native:
            return stream(self.source, plan, work)
        if resident.is_resident(self.source):
            return resident.each_block(self.source, plan, work)
        devices, stager = self.hardware.devices, Stager()

        def send_and_work(values: np.ndarray, columns: slice) -> T:
            device = devices[columns.start // plan.block % len(devices)]
            return work(stager.send(values, plan.width, device), columns)

        return stream(self.source, plan, send_and_work)

    def _reported(self, label: str, blocks: Iterator[tuple[slice, T]]) -> Iterator[tuple[slice, T]]:
        done = 0
        for columns, result in blocks:
            done += columns.stop - columns.start
            if self.progress is not None:
                self.progress(label, done / self.source.shape[1])
            yield columns, result


def _without_offset(values: np.ndarray) -> np.ndarray:
    """64-bit integers may differ by less than float64 can tell."""
    if values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        return (values - values.min(0)).astype(np.uint64)
    return values


def _sum(tallies: list[Tally]) -> Tally:
    return Tally(*np.array(tallies, np.int64).reshape(-1, len(Tally._fields)).sum(0))


def _over_hosts(tally: Tally) -> Tally:
    return Tally(*hosts.total(np.array(tally)).tolist())
