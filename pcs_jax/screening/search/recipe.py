"""An index that the user asks for: a FAISS factory string, with any settings after a semicolon."""

import re
from dataclasses import dataclass
from typing import Self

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
    parts: int  # of a code
    centroids: int  # the most that any one quantiser has to train

    @classmethod
    def parse(cls, text: str) -> Self:
        factory, _, settings = text.partition(";")
        candidates, parts, centroids = _USUAL_CANDIDATES, 1, 0
        if asked := _CANDIDATES.search(settings):
            candidates = max(int(asked[1]), 1)
        if codes := _CODES.search(factory):
            parts = max(int(codes["parts"]), 1)
            centroids = 2 ** int(codes["bits"] or _USUAL_BITS)
        if lists := _LISTS.search(factory):
            centroids = max(centroids, int(lists[1]))
        parameters = _CANDIDATES.sub("", settings).strip(", ")
        return cls(text, factory, parameters, candidates, parts, centroids)

    @property
    def is_graph(self) -> bool:
        return "HNSW" in self.factory
