"""`pcs screen` and `pcs leads`. Their edges share the first pass, and are saved last."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pcs_jax import api
from pcs_jax.cli.flags import TABLE, flag, with_flags
from pcs_jax.cli.run import (
    Coordinator,
    Distributed,
    HostId,
    Hosts,
    More,
    Report,
    Run,
    X,
    Y,
    settings_for,
)
from pcs_jax.errors import InputError, check_fraction
from pcs_jax.notes import Notes
from pcs_jax.phrases import count
from pcs_jax.settings import OUTPUT, Settings, offered_by

if TYPE_CHECKING:
    from pcs_jax.qtl.edges import Edges

Output = Annotated[
    Path | None,
    flag(OUTPUT, "Save the table: .csv, .tsv or .parquet.", "--output", "-o", metavar=TABLE),
]
EdgeFile = Annotated[
    Path | None, flag(OUTPUT, "Save every strong pair of variable and response.", metavar=TABLE)
]
EdgeThreshold = Annotated[
    float | None,
    flag(OUTPUT, "The |h| of an edge: 0 for every pair, and by default the significant score."),
]

_FOR_EDGES = {"max_edges": Settings.max_edges}


@with_flags(offered_by(api.screen) | _FOR_EDGES)
def screen(
    x: X,
    y: Y = None,
    more: More = None,
    output: Output = None,
    all_variables: Annotated[
        bool, flag(OUTPUT, "Save every variable, selected or not.", "--all-variables", "--all")
    ] = False,
    sumstats: Annotated[
        Path | None,
        flag(OUTPUT, "Save every variant's own test as GWAS-SSF, for other tools.", metavar=TABLE),
    ] = None,
    report: Report = None,
    edges: EdgeFile = None,
    edge_threshold: EdgeThreshold = None,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    hosts: Hosts = None,
    host_id: HostId = None,
    **options: Any,
) -> None:
    """Find the variables of X that predict Y.

    \b
    Example:
      pcs screen counts.tsv samples.csv --response weight --covariate sex -o hits.csv
    """
    from pcs_jax.analysis.state import load, passes_over
    from pcs_jax.qtl import gwas_ssf
    from pcs_jax.screening.find import find_variables

    settings, notes = settings_for(api.screen, x, y, more, options), Notes()
    _check_edges(edges, edge_threshold, settings)
    if all_variables and output is None:
        raise InputError("--all-variables applies to the saved table. Add -o FILE.")
    with Run() as run:
        run.join(distributed, coordinator, hosts, host_id)
        settings = run.watched(settings)
        study, hardware = load(settings, notes)
        if sumstats is not None:
            gwas_ssf.check_can_be_written(study, settings)
        analysis, result = find_variables(study, hardware, settings, notes)
        run.enter(passes_over(analysis.study, settings))  # for the passes that the outputs need
        notes.emit()
        run.summarise(result)
        if all_variables or sumstats is not None:
            from pcs_jax.qtl.summary_statistics import every_variable

            if all_variables:
                run.save_runs(output, every_variable(analysis, result))
            if sumstats is not None:
                parts = map(gwas_ssf.as_gwas_ssf, every_variable(analysis, result))
                run.save_runs(sumstats, parts, missing=gwas_ssf.MISSING)
        if edges is None:
            run.end_work()
        if not all_variables:
            run.save(output, result.save)
        run.save_report(report, result)
        if edges is not None:
            from pcs_jax.qtl.edges import Edges

            threshold = min(result.threshold, 1) if edge_threshold is None else edge_threshold
            most = _most_edges(settings, edge_threshold)
            _save_edges(run, edges, Edges.of_screen(analysis, threshold, most, None, result.rho))


@with_flags(offered_by(api.leads) | _FOR_EDGES)
def leads(
    x: X,
    y: Y = None,
    more: More = None,
    output: Output = None,
    report: Report = None,
    edges: EdgeFile = None,
    edge_threshold: EdgeThreshold = None,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    hosts: Hosts = None,
    host_id: HostId = None,
    **options: Any,
) -> None:
    """Find each response's lead variable, as in cis and trans QTL mapping.

    The error rate that --alpha sets is the false discovery rate over the responses.

    \b
    Example:
      pcs leads geno.vcf.gz genes.bed.gz --window 1e6 --shrinkage 1 --transform rank -o leads.tsv
    """
    from pcs_jax.analysis.state import analysed, load
    from pcs_jax.qtl.edges import Edges
    from pcs_jax.qtl.leads import LeadsSummary, find_leads

    settings, notes = settings_for(api.leads, x, y, more, options), Notes()
    _check_edges(edges, edge_threshold, settings)
    with Run() as run:
        run.join(distributed, coordinator, hosts, host_id)
        settings = run.watched(settings)
        study, hardware = load(settings, notes, shares_permutations=True)
        analysis = run.enter(analysed(study, hardware, settings, notes))
        summary = LeadsSummary(find_leads(analysis, notes))
        notes.emit()
        run.summarise(summary)
        if edges is None:
            run.end_work()
        run.save_table(output, summary.table)
        run.save_report(report, summary.table)
        if edges is not None:
            threshold = summary.threshold if edge_threshold is None else edge_threshold
            most = _most_edges(settings, edge_threshold)
            _save_edges(run, edges, Edges.in_windows(analysis, threshold, most))


def _check_edges(edges: Path | None, threshold: float | None, settings: Settings) -> None:
    if edges is not None and settings.stepwise:
        raise InputError(
            "An edge is a pair on its own, and --stepwise tests each variable given others. Save "
            "the edges in a run with --shrinkage 1 in place of --stepwise."
        )
    if threshold is not None:
        check_fraction("--edge-threshold", threshold)
        if edges is None:
            raise InputError("--edge-threshold applies to the saved edges. Add --edges FILE.")
    elif edges is not None and settings.is_joint:
        raise InputError(
            "The joint score sets no threshold for single pairs. Add --edge-threshold."
        )


def _most_edges(settings: Settings, threshold: float | None) -> float:
    """The most edges that may be listed.

    The limit guards against a threshold that is too low by mistake, and 0 is no mistake.
    """
    return (
        math.inf if threshold == 0 and not settings.changed(["max_edges"]) else settings.max_edges
    )


def _save_edges(run: Run, path: Path, edges: "Edges") -> None:
    which = f"above {edges.threshold:.3f} " if edges.threshold else ""

    def tables() -> Iterator[Any]:
        yield from map(edges.table, edges.each_run())
        edges.analysis.study.stamps.check_unchanged()

    run.save_runs(path, tables(), lambda rows: f"{count(rows, 'edge')} {which}to ")
    if edges.hit_rate is not None and edges.hit_rate < 1:
        run.say(f"FAISS finds {edges.hit_rate:.1%} of edges right at that threshold.")
