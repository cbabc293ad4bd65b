"""An index that the user asks for: a FAISS factory string, with any settings after a semicolon."""

import re
from dataclasses import dataclass
from typing import Self

from pcs_jax.errors import InputError

ADVICE = "Give a factory string and any settings, as in 'IVF256,PQ10x4fs;nprobe=32'."
_FEWEST_LINKS, _LARGEST, _MOST_BITS = 2, 1 << 20, 16
_UNSAFE = ("NSG", "NNDescent")  # they abort the process on few or repeated points
_USUAL_CANDIDATES = 10
_USUAL_BITS = 8  # FAISS's own, for a part of a code
_CANDIDATES = re.compile(r"candidates=(\d+)")
_LISTS = re.compile(r"IVF(\d+)")
_CODES = re.compile(r"PQ(?P<parts>\d+)(?:x(?P<bits>\d+))?")


@dataclass(frozen=True)
class Recipe:
    text: str
    factory: str
    parameters: str  # the settings that are FAISS's own
    candidates: int  # neighbours that get their exact product
    parts: int  # the number of parts in a code
    centroids: int  # the most that any one quantiser has to train

    @classmethod
    def parse(cls, text: str) -> Self:
        _check(text)
        factory, _, settings = text.partition(";")
        candidates, parts, centroids = _USUAL_CANDIDATES, 1, 0
        if asked := _CANDIDATES.search(settings):
            candidates = int(asked[1])
        if codes := _CODES.search(factory):
            parts = int(codes["parts"])
            centroids = 2 ** int(codes["bits"] or _USUAL_BITS)
        if lists := _LISTS.search(factory):
            centroids = max(centroids, int(lists[1]))
        parameters = _CANDIDATES.sub("", settings).strip(", ")
        return cls(text, factory, parameters, candidates, parts, centroids)

    @property
    def is_graph(self) -> bool:
        return "HNSW" in self.factory


def _check(text: object) -> None:
    """Check a recipe's numbers, since FAISS takes them on trust and crashes on some."""
    if not isinstance(text, str) or not text.partition(";")[0].strip():
        raise _bad(text, "it names no index")
    factory, _, settings = text.partition(";")
    for stage in re.split(r"[,_()]", factory):
        kind = re.match(r"[A-Za-z]*", stage.strip())[0]  # type: ignore[index]
        if kind.startswith(_UNSAFE):
            raise _bad(text, f"{kind} cannot be searched safely for inner products")
        for number in map(int, re.findall(r"\d+", stage)):
            least = _FEWEST_LINKS if kind == "HNSW" else 1
            if not least <= number <= _LARGEST:
                raise _bad(text, f"the numbers of {stage} must be from {least} to {_LARGEST:,}")
    if (codes := _CODES.search(factory)) and int(codes["bits"] or 0) > _MOST_BITS:
        raise _bad(text, f"a code has at most {_MOST_BITS} bits")
    for setting in filter(None, map(str.strip, settings.split(","))):
        value = re.fullmatch(r"\w+=(\d+(?:\.\d+)?)", setting)
        if not value or not 1 <= float(value[1]) <= _LARGEST:
            raise _bad(text, f"{setting!r} must be a name and a number from 1 to {_LARGEST:,}")


def _bad(text: object, fault: str) -> InputError:
    return InputError(f"faiss_index cannot be {text!r}: {fault}. {ADVICE}")
