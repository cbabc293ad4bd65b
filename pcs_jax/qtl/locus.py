"""The variables around the strongest leads, kept with their table for the report to plot."""

import json
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.analysis.state import Analysis
from pcs_jax.core.fitted import Test
from pcs_jax.core.pairs import Rows, map_rows
from pcs_jax.core.stats.basis import centre
from pcs_jax.core.stats.law import NullLaw
from pcs_jax.io.loci import counted_from_one

_LOCI = 4
_FEWEST, _MOST, _VALUES = 50, 2000, 400_000  # variables at a locus, and values that they may take
_REACH = 1e6  # from the lead, where there is no window


class Locus(NamedTuple):
    response: str
    lead: str
    chromosome: str
    position: list[float]  # each variable's position, with the lead first
    log10_pvalue: list[float]  # each variable's own p-value
    r2: list[float]  # with the lead
    origin: list[float]  # the two ends of the response, if it lies on that chromosome


def strongest_loci(analysis: Analysis, found: pd.DataFrame) -> str:
    """Encode the strongest loci as one string, since pandas copies `attrs` at every step."""
    significant = found[found["qvalue"] <= analysis.settings.alpha].sort_values(
        "pvalue", kind="stable"
    )
    leads = significant[~significant.index.duplicated()][:_LOCI]
    loci: dict[int, Locus | None] = dict.fromkeys(leads.index)
    for test in analysis.fit.each_test() if len(leads) else ():
        for response, lead in leads["column"].items():
            if response in test.responses.columns and not loci[response]:
                loci[response] = _locus(analysis, test, response, int(lead))
    return json.dumps([locus for locus in loci.values() if locus])


def read_loci(text: str) -> list[Locus]:
    return [Locus(*fields) for fields in json.loads(text)]


def _locus(analysis: Analysis, test: Test, response: int, lead: int) -> Locus | None:
    x, windows = analysis.study.x, analysis.windows.take(np.array([response]))
    assert x.loci is not None
    position, chromosome = counted_from_one(x.loci), x.loci["chromosome"]
    if not position[lead] > 0:
        return None
    distance = np.abs(position - position[lead])
    reach = np.inf if analysis.settings.window else _REACH
    near = np.flatnonzero(windows.covered() & (distance <= reach))
    near = near[chromosome.iloc[near] == chromosome.iloc[lead]]
    most = np.clip(_VALUES // analysis.study.n, _FEWEST, _MOST)
    columns = np.union1d(near[np.argsort(distance[near], kind="stable")[:most]], lead)

    alone = test.responses.take(np.searchsorted(test.responses.columns, [response]))
    lead_values = centre(analysis.fit.engine.subset(np.array([lead])).values()).columns[:, 0]

    def figures(rows: Rows) -> tuple[np.ndarray, ...]:
        return rows.own_h[:, 0], lead_values @ centre(rows.values).columns

    h, r = map_rows(
        analysis.fit, test._replace(responses=alone), columns, figures, (np.empty(0),) * 2
    )
    order = np.argsort(columns != lead, kind="stable")
    order = order[(h[order] != 0) | (columns[order] == lead)]
    log_p0 = NullLaw(alone.dimensions[0], 1).log_p0(np.abs(h[order]).clip(max=np.nextafter(1, 0)))
    is_cis = np.isfinite(windows.distances(np.array([lead]), np.zeros(1, int))).all()
    return Locus(
        response=str(analysis.responses[response]),
        lead=str(x.column_names[lead]),
        chromosome=str(chromosome.iloc[lead]),
        position=position[columns[order]].tolist(),
        log10_pvalue=(log_p0 / np.log(10)).round(2).tolist(),
        r2=np.square(r[order]).round(2).tolist(),
        origin=[float(end[0]) for end in windows.responses[1:]]
        if windows.responses and is_cis
        else [],
    )
