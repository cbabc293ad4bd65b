"""What to tell the user about how the variables were ranked and chosen."""

from pcs_jax.advice.doubts import doubt_warnings
from pcs_jax.analysis.state import Analysis
from pcs_jax.core.ranking.order import Ranking
from pcs_jax.core.stepwise import Stop
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.settings import Settings


def top_k_warnings(settings: Settings, usable: int) -> list[str]:
    """A warning if more variables were asked for than are usable."""
    if settings.top_k is None or settings.top_k <= usable:
        return []
    return [f"top_k is {settings.top_k:,}, but X has {count(usable, 'usable variable')}."]


def ranking_facts(ranking: Ranking) -> list[str]:
    """A note if the ranking depended on the variables' scales."""
    if not ranking.used_scales:
        return []
    return [
        "The predictive ranking favoured variables that vary more. If their scales are "
        "arbitrary, give use_scales=False (--no-use-scales)."
    ]


def idle_options(settings: Settings) -> list[str]:
    """A warning about any options that were set, and that the choice of a panel does not use."""
    idle: tuple[str, ...] = () if settings.rank_by == "predictive" else ("use_scales",)
    if settings.rank_by in ("refined", "predictive"):
        idle += ("shrinkage", "delta", "statistic")
    if not (named := settings.changed(idle)):
        return []
    return [
        f"{' and '.join(named)} {'has' if len(named) == 1 else 'have'} no effect on the panel "
        f"that rank_by={settings.rank_by!r} chooses. Leave that out, or use another ranking."
    ]


def note_stops(analysis: Analysis, stops: list[Stop], notes: Notes) -> None:
    """Say why a stepwise search ended early."""
    for stop in stops:
        stopped = f"Stopped at {count(stop.signals, 'signal')}"
        if stop.reason == "degrees of freedom":
            notes.facts.append(
                f"{stopped}, since another would use up half of the {stop.freedom:,} degrees of "
                "freedom. There may be more."
            )
        elif stop.reason == "nothing left":
            notes.facts.append(f"{stopped}, which leave nothing to test.")
        else:
            assert stop.doubts is not None
            name = examples([analysis.study.x.column_names[stop.column]])
            why, *_ = doubt_warnings(analysis, stop.doubts)
            notes.warnings.append(f"Stopped without adding {name} as a signal. {why}")
