"""Launches and memory traffic, counted from the text of a program that XLA has optimised.

A kernel moves its distinct operands and its results. An operand that it only slices counts as
those slices. A loop counts for each trip, and a conditional as its cheapest branch, which is that
of well-conditioned float32 data.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

_COMPUTATION = re.compile(r"(?ms)^(ENTRY )?%(\S+) \([^\n]*\{$(.*?)^\}")
_INSTRUCTION = re.compile(r"(?m)^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*)?$")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.\-]+)")
_WORKSPACE = re.compile(r", s8\[\d+\]\{0\}\)$")  # the last result of a library's product
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "partition-id"}
_COLLECTIVES = {"all-reduce", "all-gather", "all-to-all", "collective-permute", "reduce-scatter"}
_SLICES = {"slice", "dynamic-slice", "gather"}


class Cost(NamedTuple):
    launches: int = 0
    bytes: int = 0
    largest_sort: int = 0  # in bytes

    def times(self, count: int) -> "Cost":
        return self._replace(launches=count * self.launches, bytes=count * self.bytes)


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    inside: str  # its parentheses
    attributes: str

    @property
    def operands(self) -> list[str]:
        return _NAME.findall(self.inside)

    @property
    def size(self) -> int:
        shape = _WORKSPACE.sub(")", self.shape) if self.operation == "custom-call" else self.shape
        return sum(
            int(bits or 8) // 8 * math.prod(map(int, filter(None, lengths.split(","))))
            for bits, lengths in _ARRAY.findall(shape)
        )

    def called(self, *keys: str) -> list[str]:
        lists = re.findall(rf"\b(?:{'|'.join(keys)})=(\{{.*?\}}|\S+)", self.attributes)
        return _NAME.findall(" ".join(lists))


def total(costs: Iterable[Cost]) -> Cost:
    launches, moved, sorts = zip(Cost(), *costs, strict=True)
    return Cost(sum(launches), sum(moved), max(sorts))


class Module:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for is_entry, name, body in _COMPUTATION.findall(text):
            found = map(Instruction._make, _INSTRUCTION.findall(body))
            self.computations[name] = {own.name: own for own in found}
            if is_entry:
                self.entry = name

    def cost(self, name: str | None = None) -> Cost:
        scope = self.computations[name or self.entry]
        return total(self._cost_of(own, scope) for own in scope.values())

    def exchanged_bytes(self) -> int:
        """The size of all that a device sends to the others, counting each collective once."""
        return sum(
            scope[name].size
            for scope in self.computations.values()
            for own in scope.values()
            if own.operation.removesuffix("-start") in _COLLECTIVES
            for name in own.operands
        )

    def _cost_of(self, own: Instruction, scope: dict[str, Instruction]) -> Cost:
        if own.operation in _FREE or own.operation.endswith("-done"):
            return Cost()
        if own.operation == "while":
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', own.attributes)
            # The one loop without a constant bound goes round again only to repeat in float64.
            return self.cost(*own.called("body")).times(int(trips[1]) if trips else 1)
        if own.operation == "conditional":
            branches = own.called("branch_computations", "true_computation", "false_computation")
            return min(map(self.cost, branches), key=lambda cost: cost.bytes)
        if own.operation in ("call", "async-start"):
            return self.cost(*own.called("to_apply", "calls"))
        if own.operation == "fusion":
            return self._fusion(own, scope)
        if own.operation in _SLICES:
            return Cost(1, 2 * own.size)
        read = sum(scope[name].size for name in set(own.operands))
        is_sort = own.operation == "sort" or "Sort" in own.attributes
        return Cost(1, read + own.size, read if is_sort else 0)

    def _fusion(self, fusion: Instruction, scope: dict[str, Instruction]) -> Cost:
        inner = list(self.computations[fusion.called("calls")[0]].values())
        sizes = {own.name: own.size for own in inner}

        def read(value: Instruction) -> int:
            users = [own for own in inner if value.name in own.operands]
            moved = 0 if users else value.size
            for user in users:
                if user.operation in {"bitcast", *_SLICES} and user.operands[0] == value.name:
                    moved += read(user)
                elif user.operands[0] != value.name or user.operation != "dynamic-update-slice":
                    moved += value.size
            return min(moved, value.size)

        updates = [own for own in inner if own.operation == "dynamic-update-slice"]
        written = fusion.size - sum(own.size - sizes[own.operands[1]] for own in updates)
        by_buffer: Counter[Instruction] = Counter()
        for own in (own for own in inner if own.operation == "parameter"):
            buffer = scope[fusion.operands[int(own.inside)]]
            while buffer.operation == "bitcast":
                buffer = scope[buffer.operands[0]]
            by_buffer[buffer] += read(own)
        reads = sum(min(moved, buffer.size) for buffer, moved in by_buffer.items())
        sorts = [own.size for own in inner if own.operation == "sort"]
        return Cost(1, reads + max(written, 0), max(sorts, default=0))
