"""A kernel's settings for one study on one kind of GPU. source/tile.cuh draws the layout."""

import hashlib
import math
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from typing import Literal, NamedTuple

import numpy as np

from pcs_jax.core.algebra import FLOAT32_RESIDUAL, LONGEST_FLOAT32_SUM
from pcs_jax.core.kernels.normalize import ARITHMETIC_NOISE
from pcs_jax.core.records import Conversion, Counts, rounding

Name = Literal["gram", "score", "score_sets"]

MOST_SAMPLES, LARGEST_DELTA = 512, 8  # that registers can hold
LIFT = 2.0**14  # multiplies values up to 1, so that their low float16 parts seldom underflow
# Each stored type's name in C++, and bits that no value of it has, or that are NaN.
STORED = {
    "float32": ("float", 0x7FC00000),
    "bfloat16": ("Bfloat16", 0x7FC0),
    "int8": ("signed char", 1 << 16),
    "uint8": ("unsigned char", 1 << 16),
    "int16": ("short", 1 << 16),
    "uint16": ("unsigned short", 1 << 16),
}

_USUAL_WIDTH, _LEAST_WIDTH = 64, 16
_FEW_SAMPLES, _SOME_SAMPLES = 128, 256
_THREADS_ON_A_CORE = 512  # which leaves each 128 registers
_RESERVED_BYTES = 1024  # of shared memory, that the driver takes for each thread block


class Card(NamedTuple):
    """What the kernels must know of a GPU."""

    architecture: int  # 90 for sm_90
    cores: int
    shared_bytes: int  # the most that one thread block may have


@dataclass(frozen=True)
class Kernel:
    name: Name
    card: Card
    conversion: Conversion
    stored: np.dtype
    n: int
    delta: int  # 0 for the length of h
    width: int  # variables in a tile

    @classmethod
    def fitted(
        cls,
        name: Name,
        card: Card,
        conversion: Conversion,
        stored: np.dtype,
        n: int,
        delta: int,
        width: int | None,
    ) -> "Kernel":
        """The kernel whose tile has this `width`, or is as much narrower as the card needs."""
        width = width or _USUAL_WIDTH
        if n > _FEW_SAMPLES:  # a wider tile would not fit in registers
            width = min(width, 32 if name == "gram" and n > _SOME_SAMPLES else _USUAL_WIDTH)
        kernel = cls(name, card, conversion, stored, n, delta, width)
        if kernel.shared_bytes <= card.shared_bytes or width == _LEAST_WIDTH:
            return kernel
        return cls.fitted(name, card, conversion, stored, n, delta, width // 2)

    @property
    def threads(self) -> int:
        threads_for_a_variable = 4 if self.n <= _FEW_SAMPLES else 16
        return min(threads_for_a_variable * self.width, _THREADS_ON_A_CORE)

    @property
    def resident(self) -> int:
        """How many thread blocks run on a core at once."""
        room = (self.card.shared_bytes + _RESERVED_BYTES) // (self.shared_bytes + _RESERVED_BYTES)
        return max(1, min(_THREADS_ON_A_CORE // self.threads, room))

    @property
    def sample_blocks(self) -> int:
        return math.ceil(self.n / 16)

    @property
    def padded_samples(self) -> int:
        """n, padded to whole blocks, and so that a variable's threads have equally many fours."""
        step = max(16, 4 * self.threads // self.width)
        return math.ceil(self.n / step) * step

    @property
    def runs(self) -> int:
        """In `gram`, the warps that share the half of a row of G's blocks."""
        longest = 5 if self.n <= _SOME_SAMPLES else 9
        return math.ceil((self.sample_blocks // 2 + 1) / longest)

    @property
    def span(self) -> int:
        """In `gram`, the blocks of G that a warp sums."""
        return math.ceil((self.sample_blocks // 2 + 1) / self.runs)

    @property
    def crew(self) -> int:
        """How many thread blocks read the same tiles."""
        warps = self.sample_blocks * self.runs if self.name == "gram" else 1
        return math.ceil(32 * warps / self.threads)

    @property
    def across(self) -> int:
        """In the second pass, the blocks of variables that a warp multiplies at once."""
        has_long_lists = self.name == "score_sets" and self.delta > 2
        return 1 if has_long_lists or self.width == 16 else 2

    @property
    def prefetches(self) -> bool:
        """Whether there are registers to load the next tile during the products."""
        if self.name == "gram":
            return self.n <= _SOME_SAMPLES
        return self.name == "score" and self.n <= _FEW_SAMPLES and self.delta <= 2

    @property
    def shared_bytes(self) -> int:
        """The size of `SharedTile`, and in `score` of the warps' findings."""
        tile = 4 * self.width * (self.padded_samples + 8 + len(Counts._fields)) + 16 * self.threads
        findings = 2 * self.threads * self.across * (max(self.delta, 1) + 1)
        return tile + findings * (self.name == "score")

    def crews(self, p: int) -> int:
        """How many crews to launch: enough to fill the card, if each then has a tile."""
        to_fill = max(self.card.cores * self.resident // self.crew, 1)
        return min(to_fill, math.ceil(p / self.width))

    def sources(self) -> dict[str, str]:
        """The text of each file that the kernel may include, by name."""
        stored, missing_bits = STORED[self.stored.name]
        code = self.conversion.missing_code
        constants = {
            "int kSamples": self.n,
            "int kPaddedSamples": self.padded_samples,
            "int kSampleBlocks": self.sample_blocks,
            "int kWidth": self.width,
            "int kWarps": self.threads // 32,
            "int kResident": self.resident,
            "int kSharedBytes": self.shared_bytes,
            "int kRuns": self.runs,
            "int kSpan": self.span,
            "int kCrew": self.crew,
            "int kAcross": self.across,
            "int kDelta": self.delta,
            "int kLongestSum": LONGEST_FLOAT32_SUM,
            "int kMissingBits": missing_bits if code is None else code,
            "bool kPrefetch": int(self.prefetches),
            "bool kFills": int(self.conversion.fill),
            "float kLift": LIFT,
            "float kRounding": 2 * rounding(self.stored),
            "float kFragileResidual": FLOAT32_RESIDUAL,
            "float kArithmeticNoise": ARITHMETIC_NOISE[32],
        }
        lines = [f"constexpr {name} = {value};" for name, value in constants.items()]
        return source_files() | {"settings.cuh": "\n".join([f"using Stored = {stored};", *lines])}

    @cached_property
    def key(self) -> str:
        """A program's name for this kernel. An address would go stale in JAX's cache on disk."""
        described = repr((self.name, self.card.architecture, self.sources()))
        return hashlib.sha256(described.encode()).hexdigest()


@cache
def source_files() -> dict[str, str]:
    folder = files(__package__) / "source"
    return dict(sorted((file.name, file.read_text()) for file in folder.iterdir()))
