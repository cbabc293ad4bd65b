"""Of all the ways that two inputs' ids match, the one to believe; or why there is none."""

import itertools
from collections.abc import Sequence

from pcs_jax.errors import MIN_SAMPLES
from pcs_jax.study.pairing import refusals
from pcs_jax.study.pairing.labels import Rank
from pcs_jax.study.pairing.links import CONVINCING, Link, Side, find_links


def best_link(xs: Sequence[Side], others: Sequence[Side]) -> Link | None:
    """`xs` and `others` are the ways round that each input can be read."""

    def greatest_overlap(sides: tuple[Side, Side]) -> float:
        return min(side.n for side in sides) / max(side.n for side in sides)

    def best_overlap(links: list[Link]) -> float:
        return max(link.overlap for link in links)

    # The best overlap so far spares a look at a million variable names as though they were ids.
    found, best = [], 0.0
    for sides in sorted(itertools.product(xs, others), key=greatest_overlap, reverse=True):
        if greatest_overlap(sides) > best / 2 and (links := find_links(*sides)):
            found.append(links)
            best = max(best, best_overlap(links))
    if not found:
        return None
    found = [links for links in found if best_overlap(links) > best / 2]
    if len({links[0].x for links in found}) > 1:
        raise refusals.either_orientation(xs[0], others[0])
    link = _only_link(max(found, key=best_overlap))
    return None if _is_an_accident(link, xs, others) else link


def _only_link(links: list[Link]) -> Link:
    most = max(links, key=lambda link: link.count)
    sound = [link for link in links if link.is_one_to_one and link.count > most.count / 2]
    if not sound:
        raise refusals.repeated_ids(most)
    best, *rivals = _contenders([link for link in links if link.is_one_to_one])
    for rival in rivals:
        if not best.agrees_with(rival):
            raise refusals.disagreement(best, rival)
    for link in links:
        if not link.is_one_to_one and link.rank > best.rank and not link.bears_out(best):
            raise refusals.repeated_ids(link)
    if best.coverage(Rank.FAINT) < CONVINCING:
        raise refusals.partial_evidence(best)
    numbered = best.rank <= Rank.ROW_NUMBERS and best.x.n == best.other.n
    if numbered and {best.mine.counts_from, best.theirs.counts_from} == {0, 1}:
        raise refusals.shifted_numbers(best)
    return best


def _is_an_accident(link: Link, xs: Sequence[Side], others: Sequence[Side]) -> bool:
    """Numbered variables can match numbered samples, while another orientation fits by size."""
    weak = link.match.renamed is not None or link.count < MIN_SAMPLES
    if link.overlap == 1 or not (weak or link.theirs.text.str.isdigit().all()):
        return False
    for x, other in itertools.product(xs, others):
        if x.n != other.n or (x, other) == (link.x, link.other):
            continue
        by_position = not (x.has_ids and other.has_ids)
        if by_position and weak:
            return True
        if by_position or (link.rank <= Rank.ROW_NUMBERS and other is link.other):
            raise refusals.either_orientation(x, other)
    return False


def _contenders(links: list[Link]) -> list[Link]:
    """Of the links between two readings, those that no other outdoes, best first."""
    best = max(links, key=lambda link: (link.count, link.rank))
    serious = [link for link in links if link.count > best.count / 2 or link.rank > best.rank]

    def is_outdone(link: Link) -> bool:
        return any(other.rank > link.rank and other.count >= link.count for other in serious)

    kept = [link for link in serious if not is_outdone(link)]
    return sorted(kept, key=lambda link: (-link.count, link.theirs.may_be_data))
