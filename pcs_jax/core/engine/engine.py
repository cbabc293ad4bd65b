"""The passes over all of X: in memory or on disk, on one device or on many hosts."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn, Self, TypeVar

import numpy as np

from pcs_jax.core.algebra import DType, EitherArray, Matrix, namespace
from pcs_jax.core.engine import hosts, precision, shortcuts
from pcs_jax.core.engine.blocks import Feed, PendingBlock, host_feed
from pcs_jax.core.engine.hardware import Hardware, find_cpu
from pcs_jax.core.engine.hosts import Columns
from pcs_jax.core.engine.plan import (
    Plan,
    fits_on_devices,
    make_plan,
    spare_memory,
    values_at_a_time,
)
from pcs_jax.core.engine.task import BrokenBlock, Kernels, Operands, Task, as_floats, hold
from pcs_jax.core.native.filter import Coarse, pays
from pcs_jax.core.native.host import HostPasses
from pcs_jax.core.records import Block, Conversion, Counts, Incomplete, Progress, RowScores
from pcs_jax.core.source import Source
from pcs_jax.errors import InputError

T = TypeVar("T")
Refusal = Callable[[str, int, int], InputError]  # from a bad value's fault, row and column


@dataclass(frozen=True, eq=False)
class Engine:
    """Runs the kernels over X a block at a time. Here z is a column, centred and of length 1.

    Each method returns the result for all the columns, and the same one on every host.
    """

    source: Source  # this host's columns
    offset: int  # the position of the first of them among all the columns
    p: int  # the number of columns on all the hosts together
    hardware: Hardware
    conversion: Conversion
    covariates: np.ndarray | None  # orthonormal, and orthogonal to the intercept
    refusal: Refusal
    progress: Progress | None = None
    set_aside: np.ndarray | None = None  # (p,): a mask of columns to treat as constant

    @classmethod
    def of(
        cls,
        source: Source,
        hardware: Hardware,
        conversion: Conversion,
        covariates: np.ndarray | None,
        refusal: Refusal,
        progress: Progress | None = None,
        agreed: Iterable[object] = (),
    ) -> Self:
        """An engine over all of X. It refuses unless every host has the same `agreed` values."""
        hosts.check_same(source.shape, *agreed)
        p = source.shape[1]
        mine = hosts.own_columns(p)
        if source.is_resident:
            from pcs_jax.core.engine.devices import resident

            mine = resident.own_columns(source) or mine
        if len(mine) < p:
            source = source.take(columns=np.arange(mine.start, mine.stop))
        engine = cls(source, mine.start, p, hardware, conversion, covariates, refusal, progress)
        return engine._where_it_can_run()._on_devices()

    @property
    def dtype(self) -> DType:
        """The type of the kernels' arithmetic."""
        return self.conversion.dtype

    @property
    def is_float32(self) -> bool:
        return self.dtype == np.float32

    @property
    def own_columns(self) -> range:
        """The columns that this host reads."""
        return range(self.offset, self.offset + self.source.shape[1])

    # The two passes.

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
        with hosts.together():
            scores = self._score_as_stored(targets, delta) if factor is None else None
            scores = scores or self._score_dense(factor, targets, delta)
        return RowScores(
            rho=hosts.concatenate(scores.rho.astype(self.dtype, copy=False)),
            norm=hosts.concatenate(scores.norm.astype(self.dtype, copy=False)),
            peaks=hosts.stack(scores.peaks).max(0),
            counts=Counts(*hosts.total(np.array(scores.counts)).tolist()),
        )

    def score_incomplete(
        self,
        responses: Incomplete,
        delta: int,
        summarise: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        sets: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The second pass against responses with missing values: rho, and each set's largest score.

        `summarise` turns a block's `Strongest.h` into those two, on the worker threads.
        """
        top_count, width = min(delta, responses.parts.shape[1]), self.source.shape[1]
        rows = len(responses.seen) + len(responses.removed) + len(responses.targets)
        rho, needs_float64, peaks = np.zeros(width), np.zeros(width, bool), np.zeros(sets)

        def score_block(task: Task) -> np.ndarray:
            h, least, _ = task.score_incomplete(responses, top_count)
            imprecise = precision.remainders_need_float64(least, self.dtype)
            needs_float64[task.columns] = imprecise
            h = np.where(imprecise, 0, h) if imprecise.any() else h
            rho[task.columns], block_peaks = summarise(h)
            return block_peaks

        operands = Operands((responses,), rows, square=responses.matrix is not None)
        with hosts.together():
            for _, block_peaks in self.each_task("Scoring", score_block, operands):
                peaks = np.maximum(peaks, block_peaks)
        rho, peaks = hosts.concatenate(rho), hosts.stack(peaks).max(0)
        if len(again := np.flatnonzero(hosts.concatenate(needs_float64))):
            wide = self.subset(again).widened()
            rho[again], wide_peaks = wide.score_incomplete(responses, delta, summarise, sets)
            peaks = np.maximum(peaks, wide_peaks)
        return rho, peaks

    def coarse(self, factor: np.ndarray | None, targets: np.ndarray) -> Coarse | None:
        """The targets rounded for the native 8-bit filter, or None if the filter would not pay."""
        sets, q, n = targets.shape
        if self.hardware.native and self.is_float32 and pays(n, self.p, sets * q):
            return Coarse(self.hardware.kernels, factor, targets)
        return None

    # Other passes.

    def products(self, matrix: np.ndarray) -> np.ndarray:
        """`matrix` @ z, for every column."""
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
        """Map `use` over each block's `matrix` @ z on the worker threads, and join its results.

        `empty` is a result with no rows. Blocks are sized as if each met `effort` responses.
        """
        operands = Operands((matrix,), effort)
        blocks = self.each_task(label, lambda task: use(task.project(matrix)), operands)
        return hosts.collect(_by_column(blocks), empty)

    def values(self) -> np.ndarray:
        """X in float64, with NaN for missing values. A column may be shifted by a constant."""
        empty = np.empty((0, self.source.shape[0]))
        return self.map_values(lambda values, _: [(values.T,)], (empty,))[0].T

    def map_values(
        self, use: Callable[[np.ndarray, int], list[Columns]], empty: Columns
    ) -> Columns:
        """Map `use` over runs of columns on the worker threads, and join all its results.

        It gets a run's `values` and the position of its first column. `empty` has no rows.
        """

        def work(x: Matrix, columns: slice) -> list[Columns]:
            stored = self._fetch(x, columns.stop - columns.start)
            parts, step = [], max(1, values_at_a_time(self.hardware) // len(stored))
            for start in range(0, stored.shape[1], step):
                values = as_floats(stored[:, start : start + step], self.source.missing_code)
                parts += use(values, self.offset + columns.start + start)
            return parts

        blocks = _by_column(self._each_stored(work))
        return hosts.collect((part for parts in blocks for part in parts), empty)

    @property
    def has_calls(self) -> bool:
        """Whether X is packed at two bits a value, which `map_calls` reads without decoding."""
        return shortcuts.has_calls(self.source, self.hardware)

    def map_calls(
        self, matrix: np.ndarray, use: Callable[[shortcuts.Calls, int], Columns], empty: Columns
    ) -> Columns:
        """Map `use` over packed blocks that have been multiplied by `matrix`, and join its results.

        It gets a block and the position of its first column. `empty` is a result with no rows.
        """
        blocks = shortcuts.each_calls(
            self.source,
            self.hardware,
            matrix,
            lambda calls, columns: use(calls, self.offset + columns.start),
        )
        return hosts.collect(_by_column(blocks), empty)

    def variances(self) -> np.ndarray:
        """The variance of every column, in its own units."""

        def work(x: Matrix, columns: slice) -> Columns:
            spreads = _variances(x, self.source.missing_code)
            return (self._fetch(spreads, columns.stop - columns.start).astype(float),)

        blocks = self._reported("Measuring spreads", self._each_stored(work))
        return hosts.collect(_by_column(blocks), (np.empty(0),))[0]

    # Engines over the same X.

    def widened(self) -> Self:
        """An engine that works in float64."""
        return replace(self, conversion=self.conversion.widened())._where_it_can_run()

    def subset(self, columns: np.ndarray) -> Self:
        """An engine over some sorted columns. Each stays with its host."""
        start, stop = np.searchsorted(columns, [self.offset, self.offset + self.source.shape[1]])
        return replace(
            self,
            source=self.source.take(columns=columns[start:stop] - self.offset),
            offset=int(start),
            p=len(columns),
            refusal=lambda fault, row, column: self.refusal(fault, row, columns[column]),
            progress=None,
            set_aside=None if self.set_aside is None else self.set_aside[columns],
        )

    def loaded(self) -> Self:
        """An engine with its columns gathered in memory for many passes, if they are few enough."""
        source = self.source
        with hosts.together():
            fits = 0 < source.column_bytes * source.shape[1] <= spare_memory(self.hardware)
            if fits and (self.hardware.native or not source.is_resident):
                values = source.read(reach=make_plan(self.hardware, source, 0, self.dtype).slab)
                values = np.ascontiguousarray(values)  # the kernels read rows fastest
                source = Source(values, missing_code=source.missing_code)
        return replace(self, source=source)._on_devices()

    def sample(self, size: int, fraction: float) -> np.ndarray:
        """About `size` columns from all over X, within about `fraction` of its file if possible."""
        width = self.source.shape[1]
        size = min(width, -(-size * width // self.p))
        columns = self.source.spread(size, fraction) if size else np.empty(0, int)
        if not len(columns):
            columns = np.linspace(0, width, size, endpoint=False).astype(int)
        return hosts.concatenate(self.offset + columns)

    def cheap_sample(self, size: int, fraction: float) -> np.ndarray:
        """At least `size` columns from each host that can read so many within `fraction` of X."""
        return hosts.concatenate(self.offset + self.source.spread(size, fraction))

    def everywhere(self, is_so: bool) -> bool:
        """Whether a condition, which each host checks for itself, holds on all the hosts."""
        return bool(hosts.stack(is_so).all())

    # From a pass to its blocks.

    def each_task(
        self, label: str, call: Callable[[Task], T], operands: Operands
    ) -> Iterator[tuple[slice, T]]:
        """Run `call` on each of this host's blocks, and yield its columns and its result.

        The work is done on worker threads, but the order is fixed. `label` names it in `progress`.
        """
        plan = make_plan(
            self.hardware, self.source, operands.responses, self.dtype, operands.square
        )
        feed, kernels = self._feed_and_kernels(plan)
        shared = self.covariates, *operands.shared
        held = {
            device: {id(operand): hold(there, operand, {}) for operand in shared}
            for device, there in kernels.items()
        }
        run = partial(self._run_task, call, kernels, held, operands.gamma)
        done = 0
        try:
            for columns, result in feed.map(run):
                done += columns.stop - columns.start
                self._report(label, done)
                yield columns, result
        except BrokenBlock as error:
            self._refuse(*error.args)

    def _run_task(
        self,
        call: Callable[[Task], T],
        kernels: dict[Any, Kernels],
        held: dict[Any, dict[int, Any]],
        gamma: np.ndarray | None,
        pending: PendingBlock,
    ) -> tuple[slice, T]:
        """Load one block and run `call` on it. The two dictionaries are by device."""
        columns, there, x = pending.columns, kernels[pending.device], pending.load()
        if self._own_set_aside is not None and self._own_set_aside[columns].any():
            x = there.blank(x, self._own_set_aside[columns])
        block = Block(x, self.covariates, None if gamma is None else gamma[columns])
        width = columns.stop - columns.start
        return columns, call(Task(there, block, columns, width, held[pending.device]))

    def _feed_and_kernels(self, plan: Plan) -> tuple[Feed, dict[Any, Kernels]]:
        """The blocks of a pass, and the kernels for each device that they go to."""
        if self.hardware.native:
            on_host = HostPasses(self.hardware.kernels, self.conversion)
            return host_feed(self.source, plan), {None: on_host}
        from pcs_jax.core.engine.devices.passes import DevicePasses
        from pcs_jax.core.engine.devices.resident import device_feed

        devices = self.hardware.devices
        kernels = {device: DevicePasses(self.conversion, plan.tiling, device) for device in devices}
        return device_feed(self.source, plan, devices), dict(kernels)

    def _score_dense(
        self, factor: np.ndarray | None, targets: np.ndarray, delta: int | None
    ) -> RowScores:
        """Score this host's columns with the general kernels."""
        (sets, q, _), coarse = targets.shape, self.coarse(factor, targets) if delta == 1 else None
        operands = Operands((factor, targets), sets * q, square=factor is not None)
        score = partial(Task.score, factor=factor, targets=targets, delta=delta, coarse=coarse)
        scores = _ScoreSheet(self.source.shape[1], sets, self.dtype)
        for columns, of_block in self.each_task("Scoring", score, operands):
            scores.add(columns, of_block)
        return scores.total()

    def _score_as_stored(self, targets: np.ndarray, delta: int | None) -> RowScores | None:
        """Score a sparse or packed X without expanding it. It gives None if it cannot do so."""
        if not self.conversion.min_count and (
            sparse := shortcuts.of_sparse(self.source, self.covariates, targets, delta)
        ):
            return sparse
        known = self.source, self.hardware, self.conversion, self.covariates
        if (blocks := shortcuts.of_calls(*known, self._own_set_aside, targets, delta)) is None:
            return None
        scores = _ScoreSheet(self.source.shape[1], len(targets), self.dtype)
        for columns, of_block in self._reported("Scoring", blocks):
            scores.add(columns, of_block)
        if len(again := np.flatnonzero(np.isnan(scores.norm))):
            scores.add(again, self.subset(self.offset + again)._score_dense(None, targets, delta))
        return scores.total()

    def _each_stored(self, work: Callable[[Any, slice], T]) -> Iterator[tuple[slice, T]]:
        """Run `work` on each block as it is stored, where it lies. On a device it may be padded."""
        source = self.source
        plan = make_plan(self.hardware, source, 0, np.float64, square=source.is_resident)
        if not source.is_resident:
            return host_feed(source, plan).map_loaded(work)
        from pcs_jax.core.engine.devices.resident import map_stored

        return map_stored(source, plan, work)

    def _fetch(self, values: EitherArray, width: int) -> np.ndarray:
        """Bring an array of `_each_stored` to the host, less any padding beyond `width`."""
        if not self.source.is_resident:
            return values
        from pcs_jax.core.engine.devices.resident import fetch

        return fetch(values, width)

    def _where_it_can_run(self) -> Self:
        """Move to the CPU if the work needs 64 bits and the devices have none."""
        source = self.source
        if self.hardware.has_float64 or (self.dtype != np.float64 and source.dtype.itemsize < 8):
            return self
        if source.is_resident:
            source = replace(source, store=replace(source.store, is_resident=False))
        return replace(self, source=source, hardware=find_cpu(self.hardware.memory))

    def _on_devices(self) -> Self:
        """Send X to the devices for all the passes to come, if it fits there."""
        source, hardware = self.source, self.hardware
        with hosts.together():
            if hardware.native or source.is_resident or not source.shape[1]:
                return self
            plan = make_plan(hardware, source, 0, self.dtype)
            if not fits_on_devices(hardware, source, plan):
                return self
            from pcs_jax.core.engine.devices import resident

            sent = self._reported("Sending X", resident.upload(source, plan, hardware.devices))
            matrix = resident.DeviceMatrix([shard for _, shard in sent], source.shape)
        return replace(self, source=Source(matrix, missing_code=source.missing_code))

    @property
    def _own_set_aside(self) -> np.ndarray | None:
        return None if self.set_aside is None else self.set_aside[self.offset :]

    def _refuse(self, columns: slice) -> NoReturn:
        """Raise an error that names the first bad value in a block."""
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
        """Pass the blocks on, and report the progress after each."""
        done = 0
        for columns, result in blocks:
            done += columns.stop - columns.start
            self._report(label, done)
            yield columns, result

    def _report(self, label: str, columns_done: int) -> None:
        if self.progress is not None:
            self.progress(label, columns_done / self.source.shape[1])


class _ScoreSheet:
    """The scores of a host's columns, filled in a block at a time."""

    def __init__(self, width: int, sets: int, dtype: DType) -> None:
        self.rho, self.norm = np.empty(width, dtype), np.empty(width, dtype)
        self.peaks, self.counts = np.zeros(sets), np.zeros(len(Counts._fields), np.int64)

    def add(self, columns: slice | np.ndarray, scores: RowScores) -> None:
        self.rho[columns], self.norm[columns] = scores.rho, scores.norm
        self.peaks, self.counts = np.maximum(self.peaks, scores.peaks), self.counts + scores.counts

    def total(self) -> RowScores:
        return RowScores(self.rho, self.norm, self.peaks, Counts(*self.counts))


def _by_column(blocks: Iterable[tuple[slice, T]]) -> Iterator[T]:
    """The blocks' results in the order of their columns. Several devices interleave theirs."""
    for _, result in sorted(blocks, key=lambda block: block[0].start):
        yield result


def _variances(x: Matrix, missing_code: int | None) -> Matrix:
    """Each column's variance over the values that are not missing, computed where it lies."""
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
