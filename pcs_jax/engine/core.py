"""One engine for every path: in memory or on disk, on one device or on many hosts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from pcs_jax.algebra import Matrix, namespace
from pcs_jax.engine import hosts, sparse
from pcs_jax.engine.dispatch import Dispatcher, Operands, Task
from pcs_jax.engine.hardware import Hardware
from pcs_jax.engine.plan import fits_on_devices, make_plan, spare_memory
from pcs_jax.errors import InputError
from pcs_jax.io.source import Source
from pcs_jax.notes import Progress
from pcs_jax.records import Conversion, Counts, Gram, Incomplete, RowScores

T = TypeVar("T")


class BadValue(InputError):
    """A value that stops the run, at a position that the caller can put names to."""

    def __init__(self, fault: str, sample: int, variable: int) -> None:
        super().__init__(fault, sample, variable)
        self.fault, self.sample, self.variable = fault, sample, variable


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
    fill: bool  # missing values take their variable's mean, and are not an error
    min_count: int = 0  # `Conversion` describes these two
    alleles: bool = False
    progress: Progress | None = None

    def on_this_host(self) -> Self:
        """From an engine over all of X, the one over this host's columns."""
        p = self.source.shape[1]
        mine = hosts.own_columns(p)
        if self.source.is_resident:
            from pcs_jax.engine.devices import resident

            mine = resident.own_columns(self.source) or mine
        if len(mine) == p:
            return self
        source = self.source.take(columns=np.arange(mine.start, mine.stop))
        return replace(self, source=source, offset=mine.start)

    def on_devices(self) -> Self:
        """The same with X sent to the devices for all the passes to come, if it fits there."""
        source, hardware = self.source, self.hardware
        with hosts.together():
            if hardware.native or source.is_resident or not source.shape[1]:
                return self
            plan = make_plan(hardware, source, 0, self.dtype)
            if not fits_on_devices(hardware, source, plan):
                return self
            from pcs_jax.engine.devices import resident

            sent = self._reported("Sending X", resident.upload(source, plan, hardware.devices))
            matrix = resident.DeviceMatrix([shard for _, shard in sent], source.shape)
        return replace(self, source=Source(matrix, missing_code=source.missing_code))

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
            if fits and (self.hardware.native or not source.is_resident):
                values = source.read(reach=make_plan(self.hardware, source, 0, self.dtype).slab)
                values = np.ascontiguousarray(values)  # the kernels read rows fastest
                gathered = replace(self, source=Source(values, missing_code=source.missing_code))
        return gathered.on_devices()

    def gram(self, gamma: np.ndarray | None = None) -> Gram:
        """The first pass: the sum of gamma z z', in float64."""
        n, p = self.source.shape

        def run() -> Gram:
            mine = None
            if gamma is not None:
                mine = gamma[self.offset : self.offset + p].astype(self.dtype)
            parts = self.each_task(
                "Summing G", lambda task: task.passes.gram(task.block), Operands(gamma=mine)
            )
            lower, all_counts = np.zeros((n, n)), []
            for columns, part in parts:
                all_counts.append(self._checked(part.counts, columns))
                lower += part.lower
            return Gram(lower, _sum(all_counts))

        lower, counts = self._carefully(run)
        return Gram(hosts.total(lower), _over_hosts(counts))

    def score(self, factor: np.ndarray | None, targets: np.ndarray, delta: int | None) -> RowScores:
        """The second pass, over h = targets @ z / |factor @ z|. See `Passes.score`."""
        p, (sets, q, _) = self.source.shape[1], targets.shape
        operands = Operands((factor, targets), responses=sets * q)

        def run() -> RowScores:
            if factor is None and not self.min_count:
                found = sparse.score(self.source, self.covariates, targets, delta)
                if found is not None:
                    return found
            rho, norm = np.empty(p, self.dtype), np.empty(p, self.dtype)

            def score_block(task: Task) -> RowScores:
                factor, targets = task.matrices
                out = rho[task.columns], norm[task.columns]
                return task.passes.score(task.block, factor, targets, delta, out)

            peaks, all_counts = np.zeros(sets), []
            for columns, part in self.each_task("Scoring", score_block, operands):
                all_counts.append(self._checked(part.counts, columns))
                peaks = np.maximum(peaks, part.peaks)
            return RowScores(rho, norm, peaks, _sum(all_counts))

        own = self._carefully(run)
        return RowScores(
            rho=hosts.concatenate(own.rho.astype(self.dtype, copy=False)),
            norm=hosts.concatenate(own.norm.astype(self.dtype, copy=False)),
            peaks=hosts.stack(own.peaks).max(0),
            counts=_over_hosts(own.counts),
        )

    def each_incomplete(
        self, responses: Incomplete, delta: int, use: Callable[[np.ndarray, np.ndarray], T]
    ) -> Iterator[tuple[slice, T]]:
        """For each of this host's blocks, in any order, `use` of `Passes.score_incomplete`.

        `use` runs on the worker threads. Another pass must have checked the columns already.
        """
        leaders = min(delta, responses.parts.shape[1])
        rows = len(responses.seen) + len(responses.removed) + len(responses.targets)

        def score_block(task: Task) -> T:
            found = task.passes.score_incomplete(task.block, Incomplete(*task.matrices), leaders)
            return use(*(own[..., : _width(task.columns)] for own in found))

        return self.each_task("Scoring", score_block, Operands(responses, rows))

    def each_product(
        self, matrix: np.ndarray, use: Callable[[np.ndarray], T], responses: int, label: str = ""
    ) -> Iterator[tuple[slice, T]]:
        """For each of this host's blocks, in any order, `use` of `matrix` @ z.

        `use` runs on the worker threads, and is expected to meet `responses` responses. Another
        pass must have checked the columns already.
        """

        def project(task: Task) -> T:
            return use(task.passes.project(task.block, *task.matrices)[:, : _width(task.columns)])

        return self.each_task(label, project, Operands((matrix,), responses))

    def each_values(self, use: Callable[[np.ndarray, slice], T]) -> Iterator[tuple[slice, T]]:
        """For each of this host's blocks, in any order, `use` of `as_floats` and its columns."""
        dispatcher = self._dispatcher

        def work(x: Matrix, columns: slice) -> T:
            stored = dispatcher.fetch(x, _width(columns))
            return use(as_floats(stored, self.source.missing_code), columns)

        return dispatcher.each_stored(work)

    def products(self, columns: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """`matrix` @ z for some rising `columns`, on every host."""
        blocks = self.subset(columns).each_product(matrix, lambda own: own, responses=0)
        return _joined(blocks, np.empty((len(matrix), 0), self.dtype))

    def values(self, columns: np.ndarray) -> np.ndarray:
        """`as_floats` of some rising `columns`, on every host."""
        blocks = self.subset(columns).each_values(lambda own, _: own)
        return _joined(blocks, np.empty((self.source.shape[0], 0)))

    def variances(self) -> np.ndarray:
        """Of every variable, in its own units."""
        own, dispatcher = np.empty(self.source.shape[1]), self._dispatcher

        def work(x: Matrix, columns: slice) -> np.ndarray:
            return dispatcher.fetch(variances(x, self.source.missing_code), _width(columns))

        with hosts.together():
            blocks = dispatcher.each_stored(work)
            for columns, block in self._reported("Measuring spreads", blocks):
                own[columns] = block
        return hosts.concatenate(own)

    @property
    def _dispatcher(self) -> Dispatcher:
        conversion = Conversion(
            self.dtype, self.fill, self.source.missing_code, self.min_count, self.alleles
        )
        if self.hardware.native and not self.source.is_resident:
            return Dispatcher(self.source, self.hardware, conversion, self.covariates)
        from pcs_jax.engine.devices.dispatch import DeviceDispatcher

        return DeviceDispatcher(self.source, self.hardware, conversion, self.covariates)

    def each_task(
        self, label: str, call: Callable[[Task], T], operands: Operands
    ) -> Iterator[tuple[slice, T]]:
        return self._reported(label, self._dispatcher.each_task(call, operands))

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

    def _checked(self, counts: Counts, columns: slice) -> Counts:
        if counts.broken:
            self._refuse_bad_values(columns)
            if self.dtype == np.float64:
                raise InputError("X holds values too large for float64 arithmetic. Rescale it.")
        if self.dtype == np.float32 and (counts.broken or counts.fragile):
            raise _NeedsFloat64
        return counts

    def _refuse_bad_values(self, columns: slice) -> None:
        values = self.source.take(columns=np.arange(columns.start, columns.stop)).read_floats()
        bad = np.isinf(values) if self.fill else ~np.isfinite(values)
        if bad.any():
            variable, sample = np.argwhere(bad.T)[0]
            fault = "missing" if np.isnan(values[sample, variable]) else "infinite"
            raise BadValue(fault, int(sample), self.offset + columns.start + int(variable))

    def _reported(self, label: str, blocks: Iterator[tuple[slice, T]]) -> Iterator[tuple[slice, T]]:
        done = 0
        for columns, result in blocks:
            done += _width(columns)
            if self.progress is not None:
                self.progress(label, done / self.source.shape[1])
            yield columns, result


def _joined(blocks: Iterator[tuple[slice, np.ndarray]], empty: np.ndarray) -> np.ndarray:
    """Every host's blocks, side by side and in order."""
    with hosts.together():
        own = [values for _, values in sorted(blocks, key=lambda block: block[0].start)]
    return hosts.concatenate((own[0] if len(own) == 1 else np.hstack([empty, *own])).T).T


def _width(columns: slice) -> int:
    return columns.stop - columns.start


def _sum(all_counts: list[Counts]) -> Counts:
    return Counts(*np.array(all_counts, np.int64).reshape(-1, len(Counts._fields)).sum(0))


def _over_hosts(counts: Counts) -> Counts:
    return Counts(*hosts.total(np.array(counts)).tolist())


def as_floats(stored: np.ndarray, missing_code: int | None) -> np.ndarray:
    """In float64, with NaN for missing values. A column may have been shifted."""
    shifted = stored
    if stored.dtype.kind in "iu" and stored.dtype.itemsize == 8:
        # These may differ by less than float64 can tell.
        shifted = (stored - stored.min(0)).astype(np.uint64)
    values = shifted.astype(np.float64)
    if missing_code is not None:
        values[stored == missing_code] = np.nan
    return values


def variances(x: Matrix, missing_code: int | None) -> Matrix:
    """Over the values that are not missing, computed where the block lies."""
    xp = namespace(x)
    with np.errstate(all="ignore"):
        values = x.astype(np.promote_types(x.dtype, np.float32), copy=False)
        if missing_code is not None:
            values = xp.where(x == missing_code, xp.nan, values)
        means, counts = values.mean(0), len(x)
        if xp.isnan(means).any():
            is_missing = xp.isnan(values)
            counts = xp.maximum(len(x) - is_missing.sum(0), 1)
            means = xp.where(is_missing, 0, values).sum(0) / counts
            values = xp.where(is_missing, means, values)
        centred = values - means
        return xp.einsum("ij,ij->j", centred, centred) / counts
