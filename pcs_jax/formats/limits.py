"""What a reader of a long file may use, and whom it tells how far it is."""

from dataclasses import dataclass

from pcs_jax.data.notes import Progress

_USUAL_BUDGET = 4 << 30


@dataclass(frozen=True)
class ReadLimits:
    memory: int | None = None
    progress: Progress | None = None

    @property
    def budget(self) -> int:
        return self.memory or _USUAL_BUDGET

    def report(self, step: str, done: float) -> None:
        if self.progress is not None:
            self.progress(step, done)


NO_LIMITS = ReadLimits()
