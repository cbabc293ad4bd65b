"""The passes over all of X: in memory or on disk, on one device or on many hosts."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any, NoReturn, Self, TypeVar

import numpy as np

from pcs_jax.core.algebra import DType, EitherArray, Matrix
from pcs_jax.core.engine import hosts, precision, shortcuts
from pcs_jax.core.engine.blocks import Feed, PendingBlock, host_feed
from pcs_jax.core.engine.hardware import Hardware, find_cpu
from pcs_jax.core.engine.hosts import Columns
from pcs_jax.core.engine.plan import (
    Plan,
    are_few,
    fits_on_devices,
    is_brief,
    is_worth_copying,
    make_plan,
    scores_fit_on_devices,
    spare_memory,
    values_at_a_time,
)
from pcs_jax.core.engine.scores import AllScores, ScoreSheet
from pcs_jax.core.engine.task import BrokenBlock, Kernels, Operands, Task, as_floats, hold
from pcs_jax.core.engine.variances import column_variances
from pcs_jax.core.native import library
from pcs_jax.core.native.filter import Coarse, pays
from pcs_jax.core.native.host import HostPasses
from pcs_jax.core.records import Block, BlockGram, Conversion, Counts, Incomplete, Progress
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
    # The names of the kernels that have run on devices, which all engines over one X share.
    ran: set[str] = field(default_factory=set)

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
    def kernels(self) -> str:
        """The name of the kernels that have run: "cuda and jax" if the work was divided."""
        is_fused = library.CUDA in self.ran
        return " and ".join(sorted(self.ran)) if is_fused else self.hardware.kernels

    @property
    def can_queue(self) -> bool:
        """Whether a pass can be queued whole, with one wait at its end and none for each block.

        A CPU gains nothing, and an X that is streamed must wait for room.
        """
        return self.hardware.is_accelerator and self.source.is_resident

    @property
    def own_columns(self) -> range:
        """The columns that this host reads."""
        return range(self.offset, self.offset + self.source.shape[1])

    # The two passes.

    def gram(self, gamma: np.ndarray | None = None) -> np.ndarray:
        """The first pass: the lower triangle of the sum of gamma z z', in float64."""
        operands = Operands(gamma=None if gamma is None else gamma[self.offset :])
        with hosts.together():
            lower, counts = self._sum_gram(operands, is_queued=self.can_queue)
            if self.can_queue and _needs_a_look(counts, self.dtype):
                lower, _ = self._sum_gram(operands, is_queued=False)
        return hosts.total(lower)

    def score(self, factor: np.ndarray | None, targets: np.ndarray, delta: int | None) -> AllScores:
        """The second pass, over h = targets @ z / |factor @ z|. See `Passes.score`."""
        with hosts.together():
            scores = self._score_as_stored(targets, delta) if factor is None else None
            scores = scores or self._score_dense(factor, targets, delta, is_queued=self.can_queue)
            if self.can_queue and _needs_a_look(scores.counts, self.dtype):
                scores = self._score_dense(factor, targets, delta, is_queued=False)
        if hosts.count() == 1:
            return scores
        # One host alone could not fetch the others' scores later.
        return AllScores(
            rho=hosts.concatenate(scores.rho),
            norm=hosts.concatenate(scores.norm),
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

        engine = self._with_few_on_host()

        def work(x: Matrix, columns: slice) -> list[Columns]:
            stored = engine._fetch(x, columns.stop - columns.start)
            parts, step = [], max(1, values_at_a_time(self.hardware) // len(stored))
            for start in range(0, stored.shape[1], step):
                values = as_floats(stored[:, start : start + step], self.source.missing_code)
                parts += use(values, self.offset + columns.start + start)
            return parts

        blocks = _by_column(engine._each_stored(work))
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

        measure = column_variances
        if self.source.is_resident:
            from pcs_jax.core.engine.devices.resident import variances as measure

        def work(x: Matrix, columns: slice) -> Columns:
            spreads = measure(x, self.source.missing_code)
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
        """An engine with its columns gathered in memory for many passes, if they are few enough.

        Very few go to the native kernels, which spares a wait for the device in each pass.
        """
        source, hardware = self.source, self.hardware
        if hardware.is_accelerator and is_brief(source) and library.chosen() != library.JAX:
            return replace(self._with_few_on_host(), hardware=find_cpu(hardware.memory)).loaded()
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
        self, label: str, call: Callable[[Task], T], operands: Operands, *, is_queued: bool = False
    ) -> Iterator[tuple[slice, T]]:
        """Run `call` on each of this host's blocks, and yield its columns and its result.

        The work is done on worker threads, but the order is fixed. `label` names it in `progress`.
        If the pass `is_queued`, no task waits to see whether its block needs float64.
        """
        plan = make_plan(
            self.hardware, self.source, operands.responses, self.dtype, operands.square
        )
        feed, kernels = self._feed_and_kernels(plan, is_queued=is_queued)
        shared = self.covariates, *operands.shared
        held = {
            device: {id(operand): hold(there, operand, {}) for operand in shared}
            for device, there in kernels.items()
        }
        run = partial(self._run_task, call, kernels, held, operands.gamma, is_queued)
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
        is_queued: bool,
        pending: PendingBlock,
    ) -> tuple[slice, T]:
        """Load one block and run `call` on it. The two dictionaries are by device."""
        columns, there, x = pending.columns, kernels[pending.device], pending.load()
        if self._own_set_aside is not None and self._own_set_aside[columns].any():
            x = there.blank(x, self._own_set_aside[columns])
        block = Block(x, self.covariates, None if gamma is None else gamma[columns])
        width = columns.stop - columns.start
        return columns, call(Task(there, block, columns, width, held[pending.device], is_queued))

    def _feed_and_kernels(self, plan: Plan, *, is_queued: bool) -> tuple[Feed, dict[Any, Kernels]]:
        """The blocks of a pass, and the kernels for each device that they go to."""
        if self.hardware.native:
            on_host = HostPasses(self.hardware.kernels, self.conversion)
            return host_feed(self.source, plan), {None: on_host}
        from pcs_jax.core.engine.devices.passes import DevicePasses
        from pcs_jax.core.engine.devices.resident import device_feed, queued_feed

        devices = self.hardware.devices
        settings = self.hardware, self.conversion, plan.tiling
        kernels = {device: DevicePasses.of(*settings, device, self.ran) for device in devices}
        if is_queued and self.set_aside is None:  # blanking a whole shard would copy it
            return queued_feed(self.source, plan), dict(kernels)
        return device_feed(self.source, plan, devices), dict(kernels)

    def _sum_gram(self, operands: Operands, *, is_queued: bool) -> BlockGram:
        """Sum G over this host's columns."""
        tasks = self.each_task("Summing G", Task.gram, operands, is_queued=is_queued)
        parts: Iterable[BlockGram] = map(itemgetter(1), tasks)
        if not self.hardware.native:
            from pcs_jax.core.engine.devices.passes import sum_on_devices

            parts = sum_on_devices(parts)
        n = self.source.shape[0]
        lower, counts = np.zeros((n, n)), np.zeros(len(Counts._fields), np.int64)
        for part in parts:
            lower += part.lower
            counts += part.counts
        return BlockGram(lower, Counts(*counts))

    def _score_dense(
        self, factor: np.ndarray | None, targets: np.ndarray, delta: int | None, *, is_queued: bool
    ) -> AllScores:
        """Score this host's columns with the general kernels."""
        (sets, q, _), coarse = targets.shape, self.coarse(factor, targets) if delta == 1 else None
        operands = Operands((factor, targets), sets * q, square=factor is not None)
        score = partial(Task.score, factor=factor, targets=targets, delta=delta, coarse=coarse)
        blocks = self.each_task("Scoring", score, operands, is_queued=is_queued)
        width = self.source.shape[1]
        if not self.hardware.native:
            from pcs_jax.core.engine.devices.scores import DeviceScores, fetched

            if scores_fit_on_devices(self.hardware, width, self.dtype):
                return DeviceScores(blocks, width, self.dtype)
            blocks = fetched(blocks)
        scores = ScoreSheet(width, sets, self.dtype)
        for columns, of_block in blocks:
            scores.add(columns, of_block)
        return scores.total()

    def _score_as_stored(self, targets: np.ndarray, delta: int | None) -> AllScores | None:
        """Score a sparse or packed X without expanding it. It gives None if it cannot do so."""
        if not self.conversion.min_count and (
            sparse := shortcuts.of_sparse(self.source, self.covariates, targets, delta)
        ):
            rho, norm = (values.astype(self.dtype, copy=False) for values in sparse[:2])
            return AllScores(rho, norm, sparse.peaks, sparse.counts)
        known = self.source, self.hardware, self.conversion, self.covariates
        if (blocks := shortcuts.of_calls(*known, self._own_set_aside, targets, delta)) is None:
            return None
        scores = ScoreSheet(self.source.shape[1], len(targets), self.dtype)
        for columns, of_block in self._reported("Scoring", blocks):
            scores.add(columns, of_block)
        if len(again := np.flatnonzero(np.isnan(scores.norm))):
            rest = self.subset(self.offset + again)
            scores.add(again, rest._score_dense(None, targets, delta, is_queued=False))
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
        from pcs_jax.core.engine.devices.transfers import fetch

        return fetch(values)[..., :width]

    def _with_few_on_host(self) -> Self:
        """Bring the columns from the devices to the host with one wait, if they are few."""
        source = self.source
        if not (source.is_resident and are_few(self.hardware, source)):
            return self
        from pcs_jax.core.engine.devices.resident import read

        return replace(self, source=Source(read(source), missing_code=source.missing_code))

    def _where_it_can_run(self) -> Self:
        """Move to the CPU if the work needs 64 bits and the devices have none."""
        source = self.source
        if self.hardware.has_float64 or (self.dtype != np.float64 and source.dtype.itemsize < 8):
            return self
        if source.is_resident:
            source = replace(source, store=replace(source.store, is_resident=False))
        return replace(self, source=source, hardware=find_cpu(self.hardware.memory))

    def _on_devices(self) -> Self:
        """Put X on the devices, in blocks of the usual width, if it fits there."""
        source, hardware = self.source, self.hardware
        with hosts.together():
            if hardware.native or not source.shape[1]:
                return self
            if source.is_resident and not is_worth_copying(hardware, source):
                return self
            plan = make_plan(hardware, source, 0, self.dtype)
            if not fits_on_devices(hardware, source, plan):
                return self
            from pcs_jax.core.engine.devices import resident

            sent = self._reported("Sending X", resident.in_blocks(source, plan, hardware.devices))
            matrix = resident.DeviceMatrix(list(_by_column(sent)), source.shape)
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


def _needs_a_look(counts: Counts, dtype: DType) -> bool:
    """Whether a queued pass must be repeated, since a column needs float64 or a refusal."""
    return bool(counts.broken) or precision.block_needs_float64(counts, dtype)


def _by_column(blocks: Iterable[tuple[slice, T]]) -> Iterator[T]:
    """The blocks' results in the order of their columns. Several devices interleave theirs."""
    for _, result in sorted(blocks, key=lambda block: block[0].start):
        yield result
