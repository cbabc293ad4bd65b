"""`pcs screen`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from pcs_jax.cli import options
from pcs_jax.cli.console import check_outputs, progress_bar, summary_after_files
from pcs_jax.data.notes import Notes, count
from pcs_jax.errors import InputError
from pcs_jax.screening.options import MAX_EDGES, Options
from pcs_jax.study.inputs import Inputs


def screen(
    x: options.X,
    y: options.Y = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the table: .csv, .tsv or .parquet.")
    ] = None,
    all_variables: Annotated[
        bool, Option("--all-variables", "--all", help="Save every variable, selected or not.")
    ] = False,
    report: options.Report = None,
    edges: Annotated[
        Path | None, Option(help="Save every strong pair of variable and response, with degrees.")
    ] = None,
    edge_threshold: Annotated[
        float | None, Option(help="The |h| that makes an edge. By default, the significant score.")
    ] = None,
    max_edges: Annotated[int, Option(help="Refuse to list more edges than this.")] = MAX_EDGES,
    config: options.Config = None,
    response: options.Response = None,
    covariates: options.Covariates = None,
    covariate: options.Covariate = None,
    groups: options.Groups = None,
    kinship: options.Kinship = None,
    categorical: options.Categorical = None,
    samples_in: options.SamplesIn = None,
    sample_id: options.SampleId = None,
    missing_code: options.MissingCode = None,
    missing: options.Missing = Inputs.missing,
    alpha: options.Alpha = Options.alpha,
    error_rate: Annotated[str, Option(help="fwer or fdr.")] = Options.error_rate,
    top_k: Annotated[int | None, Option(help="Keep this many, significant or not.")] = None,
    rank_by: options.RankBy = Options.rank_by,
    use_scales: options.UseScales = Options.use_scales,
    shrinkage: options.Shrinkage = Options.shrinkage,
    delta: options.Delta = Options.delta,
    statistic: options.Statistic = Options.statistic,
    permutations: Annotated[
        int, Option(help="Take p-values from this many permutations.")
    ] = Options.permutations,
    seed: Annotated[int, Option(help="For permutations and FAISS.")] = Options.seed,
    search: Annotated[str, Option(help="exact or faiss.")] = Options.search,
    faiss_index: Annotated[str | None, Option(help="A FAISS factory string.")] = None,
    device: options.Device = None,
    memory: options.Memory = None,
    distributed: Annotated[
        bool, Option("--distributed", help="Run as one of a scheduler's tasks, as under srun.")
    ] = False,
    coordinator: Annotated[str | None, Option(help="Or by hand: host 0's address:port.")] = None,
    hosts: Annotated[int | None, Option(help="With --coordinator: how many hosts.")] = None,
    host_id: Annotated[int | None, Option(help="With --coordinator: this host, from 0.")] = None,
) -> None:
    """Find the variables of X that predict Y."""
    arguments = dict(locals(), X=x, Y=y)
    from pcs_jax.engine.devices import cluster
    from pcs_jax.engine.hosts import is_first
    from pcs_jax.formats.output import table_format, write_table
    from pcs_jax.screening.edges import edges_beside
    from pcs_jax.screening.selection import screen_session
    from pcs_jax.screening.session import open_session, prepare

    files = [Path(name) for name in (groups, kinship) if name]
    check_outputs([output, report, edges], [x, y, covariates, config, *files])
    for table in filter(None, (output, edges)):
        table_format(table)
    if all_variables and output is None:
        raise InputError("--all-variables applies to the saved table. Add -o FILE.")
    if edge_threshold is not None and edges is None:
        raise InputError("--edge-threshold applies to the saved edges. Add --edges FILE.")
    if edges and edge_threshold is None and statistic == "joint":
        raise InputError(
            "The joint score sets no threshold for single pairs. Add --edge-threshold."
        )
    if distributed or coordinator or hosts:
        cluster.join(coordinator, hosts, host_id)
    notes = Notes()
    with progress_bar() as progress:
        job = prepare(arguments | {"progress": progress}, notes)
        with open_session(job, notes) as session:
            result = screen_session(session)
            notes.emit()
            if edges is not None:
                threshold = min(result.threshold, 1) if edge_threshold is None else edge_threshold
                pairs = edges_beside(result, session, threshold, max_edges)
    writes = is_first()
    cluster.leave()
    if not writes:
        return
    with summary_after_files(result._other_notes(), result) as written:
        if output is not None:
            result.save(output, all_variables)
            written.append(f"Wrote {output}.")
        if edges is not None:
            write_table([pairs], edges)
            written.append(f"Wrote {count(len(pairs), 'edge')} above {threshold:.3f} to {edges}.")
            if (hit_rate := pairs.attrs.get("hit_rate", 1)) < 1:
                written.append(f"FAISS finds {hit_rate:.1%} of edges right at that threshold.")
        if report is not None:
            from pcs_jax.report.page import write_report

            write_report(result, report)
            written.append(f"Wrote {report}.")
