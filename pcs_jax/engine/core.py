"""One engine for every path: in memory or on disk, on one device or on many hosts."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NoReturn, Self, TypeVar

import numpy as np

from pcs_jax.algebra import DType, Matrix, namespace
from pcs_jax.engine import hosts, precision, shortcuts
from pcs_jax.engine.dispatch import BrokenBlock, Dispatcher, Operands, Task, as_floats
from pcs_jax.engine.hardware import Hardware, find_cpu
from pcs_jax.engine.hosts import Columns
from pcs_jax.engine.plan import fits_on_devices, make_plan, spare_memory, values_at_a_time
from pcs_jax.errors import InputError
from pcs_jax.io.source import Source
from pcs_jax.native.filter import Coarse, pays
from pcs_jax.notes import Progress
from pcs_jax.records import Conversion, Counts, Incomplete, RowScores

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Engine:
    """The passes over X. Each result is that of all the columns, and the same on every host."""

    source: Source  # this host's columns
    offset: int  # where they start among all
    p: int  # how many there are in all
    hardware: Hardware
    conversion: Conversion
    covariates: np.ndarray | None  # orthonormal, and orthogonal to the intercept
    refusal: Callable[[str, int, int], InputError]  # of a bad value: its fault, row and column
    progress: Progress | None = None
    aside: np.ndarray | None = None  # (p,): the columns that every pass takes for constant

    @classmethod
    def of(
        cls,
        source: Source,
        hardware: Hardware,
        conversion: Conversion,
        covariates: np.ndarray | None,
        refusal: Callable[[str, int, int], InputError],
        progress: Progress | None = None,
        agreed: Iterable[object] = (),
    ) -> Self:
        """From all of X. Every host must have been given the same `agreed` values."""
        hosts.check_same(source.shape, *agreed)
        p = source.shape[1]
        mine = hosts.own_columns(p)
        if source.is_resident:
            from pcs_jax.engine.devices import resident

            mine = resident.own_columns(source) or mine
        if len(mine) < p:
            source = source.take(columns=np.arange(mine.start, mine.stop))
        engine = cls(source, mine.start, p, hardware, conversion, covariates, refusal, progress)
        return engine._where_it_can_run()._on_devices()

    @property
    def dtype(self) -> DType:
        return self.conversion.dtype

    @property
    def own_columns(self) -> range:
        """Those that this process reads."""
        return range(self.offset, self.offset + self.source.shape[1])

    def widened(self) -> Self:
        """The same in float64."""
        return replace(self, conversion=self.conversion.widened())._where_it_can_run()

    def subset(self, columns: np.ndarray) -> Self:
        """An engine over these columns, in rising order. Each stays with its host."""
        start, stop = np.searchsorted(columns, [self.offset, self.offset + self.source.shape[1]])
        return replace(
            self,
            source=self.source.take(columns=columns[start:stop] - self.offset),
            offset=int(start),
            p=len(columns),
            refusal=lambda fault, row, column: self.refusal(fault, row, columns[column]),
            progress=None,
            aside=None if self.aside is None else self.aside[columns],
        )

    def loaded(self) -> Self:
        """The same with its columns gathered for many passes, if they are few enough."""
        source = self.source
        with hosts.together():
            fits = 0 < source.column_bytes * source.shape[1] <= spare_memory(self.hardware)
            if fits and (self.hardware.native or not source.is_resident):
                values = source.read(reach=make_plan(self.hardware, source, 0, self.dtype).slab)
                values = np.ascontiguousarray(values)  # the kernels read rows fastest
                source = Source(values, missing_code=source.missing_code)
        return replace(self, source=source)._on_devices()

    def spread(self, size: int, fraction: float) -> np.ndarray:
        """About `size` columns from all over, within about that `fraction` of a file if it can."""
        width = self.source.shape[1]
        size = min(width, -(-size * width // self.p))
        columns = self.source.spread(size, fraction) if size else np.empty(0, int)
        if not len(columns):
            columns = np.linspace(0, width, size, endpoint=False).astype(int)
        return hosts.concatenate(self.offset + columns)

    def gram(self, gamma: np.ndarray | None = None) -> np.ndarray:
        """The first pass: the lower triangle of the sum of gamma z z', in float64."""
        n, width = self.source.shape
        mine = None if gamma is None else gamma[self.offset : self.offset + width]
        lower = np.zeros((n, n))
        with hosts.together():
            for _, part in self.each_task("Summing G", Task.gram, Operands(gamma=mine)):
                lower += part
        return hosts.total(lower)

    def score(self, factor: np.ndarray | None, targets: np.ndarray, delta: int | None) -> RowScores:
        """The second pass, over h = targets @ z / |factor @ z|. See `Passes.score`."""
        scores = None
        with hosts.together():
            if factor is None and not self.conversion.min_count:
                scores = shortcuts.of_sparse(self.source, self.covariates, targets, delta)
            scores = scores or self._score_blocks(factor, targets, delta)
        return RowScores(
            rho=hosts.concatenate(scores.rho.astype(self.dtype, copy=False)),
            norm=hosts.concatenate(scores.norm.astype(self.dtype, copy=False)),
            peaks=hosts.stack(scores.peaks).max(0),
            counts=Counts(*hosts.total(np.array(scores.counts)).tolist()),
        )

    def coarse(self, factor: np.ndarray | None, targets: np.ndarray) -> Coarse | None:
        """The targets for the native kernels' filter, if that would speed their largest |h|."""
        (sets, q, n), is_narrow = targets.shape, self.dtype == np.float32
        if self.hardware.native and is_narrow and pays(n, self.p, sets * q):
            return Coarse(self.hardware.kernels, factor, targets)
        return None

    def score_incomplete(
        self,
        responses: Incomplete,
        delta: int,
        summarise: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        sets: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same against responses that each have their own units: rho, and the sets' peaks.

        `summarise` takes a block's `Strongest.h` to those, on the worker threads.
        """
        leaders, width = min(delta, responses.parts.shape[1]), self.source.shape[1]
        rows = len(responses.seen) + len(responses.removed) + len(responses.targets)
        rho, coarse, peaks = np.zeros(width), np.zeros(width, bool), np.zeros(sets)

        def score_block(task: Task) -> np.ndarray:
            h, least, _ = task.score_incomplete(responses, leaders)
            coarse[task.columns] = is_coarse = precision.are_remainders_coarse(least, self.dtype)
            rho[task.columns], block_peaks = summarise(
                np.where(is_coarse, 0, h) if is_coarse.any() else h
            )
            return block_peaks

        with hosts.together():
            for _, block_peaks in self.each_task(
                "Scoring",
                score_block,
                Operands((responses,), rows, square=responses.matrix is not None),
            ):
                peaks = np.maximum(peaks, block_peaks)
        rho, peaks = hosts.concatenate(rho), hosts.stack(peaks).max(0)
        if len(again := np.flatnonzero(hosts.concatenate(coarse))):
            wide = self.subset(again).widened()
            rho[again], theirs = wide.score_incomplete(responses, delta, summarise, sets)
            peaks = np.maximum(peaks, theirs)
        return rho, peaks

    def products(self, matrix: np.ndarray) -> np.ndarray:
        """`matrix` @ z."""
        empty = np.empty((0, len(matrix)), self.dtype)
        return self.map_products(matrix, lambda products: (products.T,), (empty,))[0].T

    def map_products(
        self,
        matrix: np.ndarray,
        use: Callable[[np.ndarray], Columns],
        empty: Columns,
        effort: int = 0,
        label: str = "",
    ) -> Columns:
        """The table that `use` makes of each block's `matrix` @ z, on the worker threads.

        It may take as long as meeting `effort` responses does.
        """
        operands = Operands((matrix,), effort)
        blocks = self.each_task(label, lambda task: use(task.project(matrix)), operands)
        return hosts.collect(_in_order(blocks), empty)

    def values(self) -> np.ndarray:
        """In float64, with NaN for missing values. A column may have been shifted."""
        empty = np.empty((0, self.source.shape[0]))
        return self.map_values(lambda values, _: [(values.T,)], (empty,))[0].T

    def map_values(
        self, use: Callable[[np.ndarray, int], list[Columns]], empty: Columns
    ) -> Columns:
        """The table that `use` makes, in parts, of each run of `values` and its first column."""
        dispatcher = self._dispatcher

        def work(x: Matrix, columns: slice) -> list[Columns]:
            stored = dispatcher.fetch(x, columns.stop - columns.start)
            parts, step = [], max(1, values_at_a_time(self.hardware) // len(stored))
            for start in range(0, stored.shape[1], step):
                values = as_floats(stored[:, start : start + step], self.source.missing_code)
                parts += use(values, self.offset + columns.start + start)
            return parts

        blocks = _in_order(dispatcher.each_stored(work))
        return hosts.collect((part for parts in blocks for part in parts), empty)

    @property
    def has_calls(self) -> bool:
        """Whether X is PLINK's 2-bit calls, which `map_calls` can take as they are stored."""
        return shortcuts.has_calls(self.source, self.hardware)

    def map_calls(
        self, matrix: np.ndarray, use: Callable[[shortcuts.Calls, int], Columns], empty: Columns
    ) -> Columns:
        """The table that `use` makes of each block's calls times `matrix`, and its start."""
        blocks = shortcuts.each_calls(
            self.source,
            self.hardware,
            matrix,
            lambda calls, columns: use(calls, self.offset + columns.start),
        )
        return hosts.collect(_in_order(blocks), empty)

    def variances(self) -> np.ndarray:
        """Of every variable, in its own units."""
        dispatcher = self._dispatcher

        def work(x: Matrix, columns: slice) -> Columns:
            spreads = _variances(x, self.source.missing_code)
            return (dispatcher.fetch(spreads, columns.stop - columns.start).astype(float),)

        blocks = self._reported("Measuring spreads", dispatcher.each_stored(work))
        return hosts.collect(_in_order(blocks), (np.empty(0),))[0]

    def everywhere(self, is_so: bool) -> bool:
        """Whether something that each host finds out for itself holds on all of them."""
        return bool(hosts.stack(is_so).all())

    def each_task(
        self, label: str, call: Callable[[Task], T], operands: Operands
    ) -> Iterator[tuple[slice, T]]:
        """`call` on each of this host's blocks. It is for the engine's own modules."""
        aside = self._own_aside

        def run(task: Task) -> T:
            return call(task if aside is None else task.blanked(aside[task.columns]))

        try:
            yield from self._reported(label, self._dispatcher.each_task(run, operands))
        except BrokenBlock as error:
            self._refuse(*error.args)

    def _score_blocks(
        self, factor: np.ndarray | None, targets: np.ndarray, delta: int | None
    ) -> RowScores:
        """Of this host's columns."""
        calls = None
        if factor is None:
            known = self.source, self.hardware, self.conversion, self.covariates
            calls = shortcuts.of_calls(*known, self._own_aside, targets, delta)
        if calls is None:
            return self._score_dense(factor, targets, delta)
        rho, norm, peaks, counts = self._joined(self._reported("Scoring", calls), len(targets))
        if len(again := np.flatnonzero(np.isnan(norm))):
            theirs = self.subset(self.offset + again)._score_dense(None, targets, delta)
            rho[again], norm[again] = theirs.rho, theirs.norm
            peaks, counts = np.maximum(peaks, theirs.peaks), Counts(*np.add(counts, theirs.counts))
        return RowScores(rho, norm, peaks, counts)

    def _score_dense(
        self, factor: np.ndarray | None, targets: np.ndarray, delta: int | None
    ) -> RowScores:
        (sets, q, _), coarse = targets.shape, self.coarse(factor, targets) if delta == 1 else None
        operands = Operands((factor, targets), sets * q, square=factor is not None)
        blocks = self.each_task(
            "Scoring", lambda task: task.score(factor, targets, delta, coarse), operands
        )
        return self._joined(blocks, sets)

    def _joined(self, blocks: Iterable[tuple[slice, RowScores]], sets: int) -> RowScores:
        width = self.source.shape[1]
        rho, norm = np.empty(width, self.dtype), np.empty(width, self.dtype)
        peaks, counts = np.zeros(sets), np.zeros(len(Counts._fields), np.int64)
        for columns, scores in blocks:
            rho[columns], norm[columns] = scores.rho, scores.norm
            peaks, counts = np.maximum(peaks, scores.peaks), counts + scores.counts
        return RowScores(rho, norm, peaks, Counts(*counts))

    def _where_it_can_run(self) -> Self:
        """On the CPU, if it needs 64 bits and the devices have none."""
        source = self.source
        if self.hardware.has_float64 or (self.dtype != np.float64 and source.dtype.itemsize < 8):
            return self
        if source.is_resident:
            source = replace(source, store=replace(source.store, is_resident=False))
        return replace(self, source=source, hardware=find_cpu(self.hardware.memory))

    def _on_devices(self) -> Self:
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

    @property
    def _own_aside(self) -> np.ndarray | None:
        return None if self.aside is None else self.aside[self.offset :]

    @property
    def _dispatcher(self) -> Dispatcher:
        if self.hardware.native and not self.source.is_resident:
            return Dispatcher(self.source, self.hardware, self.conversion, self.covariates)
        from pcs_jax.engine.devices.resident import DeviceDispatcher

        return DeviceDispatcher(self.source, self.hardware, self.conversion, self.covariates)

    def _refuse(self, columns: slice) -> NoReturn:
        values = self.source.take(columns=np.arange(columns.start, columns.stop)).read_floats()
        bad = np.isinf(values) if self.conversion.fill else ~np.isfinite(values)
        if not bad.any():
            raise InputError(
                "X holds values too large for float64 arithmetic. Rescale it."
            ) from None
        column, row = np.argwhere(bad.T)[0]
        fault = "missing" if np.isnan(values[row, column]) else "infinite"
        raise self.refusal(fault, row, self.offset + columns.start + column) from None

    def _reported(self, label: str, blocks: Iterator[tuple[slice, T]]) -> Iterator[tuple[slice, T]]:
        done = 0
        for columns, result in blocks:
            done += columns.stop - columns.start
            if self.progress is not None:
                self.progress(label, done / self.source.shape[1])
            yield columns, result


def _in_order(blocks: Iterable[tuple[slice, T]]) -> Iterator[T]:
    """Several devices finish theirs in any order."""
    for _, result in sorted(blocks, key=lambda block: block[0].start):
        yield result


def _variances(x: Matrix, missing_code: int | None) -> Matrix:
    """Over the values that are not missing, computed where the block lies."""
    xp = namespace(x)
    with np.errstate(all="ignore"):
        values = x.astype(xp.result_type(np.promote_types(x.dtype, np.float32)), copy=False)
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
