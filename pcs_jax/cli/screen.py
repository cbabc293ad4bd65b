"""`pcs screen`."""

from typing import Annotated

from pcs_jax.cli import options
from pcs_jax.cli.console import as_one_of, check_outputs, progress_bar, summary_after_files
from pcs_jax.cli.options import hardware_flag, one_of, output_flag, selection_flag, test_flag
from pcs_jax.errors import InputError
from pcs_jax.inference.options import ERROR_RATES, MAX_EDGES, SEARCHES, Options
from pcs_jax.io.study.inputs import Inputs
from pcs_jax.notes import Notes, count


def screen(
    x: options.X,
    y: options.Y = None,
    more: options.More = None,
    config: options.Config = None,
    response: options.Response = None,
    time: options.Time = None,
    event: options.Event = None,
    categorical: options.Categorical = None,
    samples_in: options.SamplesIn = None,
    sample_id: options.SampleId = None,
    missing_code: options.MissingCode = None,
    missing: options.Missing = Inputs.missing,
    covariates: options.Covariates = None,
    covariate: options.Covariate = None,
    groups: options.Groups = None,
    kinship: options.Kinship = None,
    shrinkage: options.Shrinkage = Options.shrinkage,
    delta: options.Delta = Options.delta,
    statistic: options.Statistic = Options.statistic,
    transform: options.Transform = Options.transform,
    min_count: options.MinCount = Options.min_count,
    equal_var: options.EqualVar = Options.equal_var,
    permutations: Annotated[
        int, test_flag(help="Take p-values from this many permutations.")
    ] = Options.permutations,
    seed: Annotated[int, test_flag(help="For permutations and FAISS.")] = Options.seed,
    alpha: options.Alpha = Options.alpha,
    error_rate: Annotated[
        str, selection_flag(metavar=one_of(ERROR_RATES), help="Family-wise, or false discovery.")
    ] = Options.error_rate,
    top_k: Annotated[int | None, selection_flag(help="Keep this many, significant or not.")] = None,
    rank_by: options.RankBy = Options.rank_by,
    use_scales: options.UseScales = Options.use_scales,
    output: options.Output = None,
    all_variables: Annotated[
        bool, output_flag("--all-variables", "--all", help="Save every variable, selected or not.")
    ] = False,
    report: options.Report = None,
    edges: options.Edges = None,
    edge_threshold: options.EdgeThreshold = None,
    max_edges: options.MaxEdges = MAX_EDGES,
    device: options.Device = None,
    memory: options.Memory = None,
    search: Annotated[
        str, hardware_flag(metavar=one_of(SEARCHES), help="faiss suits very many responses.")
    ] = Options.search,
    faiss_index: Annotated[str | None, hardware_flag(help="A FAISS factory string.")] = None,
    distributed: options.Distributed = False,
    coordinator: options.Coordinator = None,
    hosts: options.Hosts = None,
    host_id: options.HostId = None,
) -> None:
    """Find the variables of X that predict Y.

    \b
    Example:
      pcs screen counts.tsv samples.csv --response weight --covariate sex -o hits.csv
    """
    from pcs_jax.inference.first_pass import first_pass, load_in_place
    from pcs_jax.io.output import table_format, write_table
    from pcs_jax.selection.screen import score_and_select

    variables, y = options.x_and_y(x, y, more, picks_response=bool(response or time))
    check_outputs([output, report, edges], [variables, y, covariates, config, groups, kinship])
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
    inputs = Inputs(
        X=variables,
        Y=y,
        covariates=covariates,
        groups=groups,
        kinship=kinship,
        response=response,
        time=time,
        event=event,
        covariate=covariate,
        categorical=categorical,
        samples_in=samples_in,
        sample_id=sample_id,
        missing_code=missing_code,
        missing=missing,
    )
    chosen = Options(
        delta=delta,
        shrinkage=shrinkage,
        alpha=alpha,
        error_rate=error_rate,
        top_k=top_k,
        rank_by=rank_by,
        use_scales=use_scales,
        statistic=statistic,
        transform=transform,
        min_count=min_count,
        equal_var=equal_var,
        permutations=permutations,
        seed=seed,
        search=search,
        faiss_index=faiss_index,
    )
    notes = Notes()
    with as_one_of(hosts, coordinator, host_id, distributed) as writes, progress_bar() as progress:
        study, hardware = load_in_place(inputs, device, memory, notes, progress)
        with first_pass(study, chosen, hardware, notes, progress) as first:
            result = score_and_select(first, inputs, notes)
            notes.emit()
            if edges is not None:
                from pcs_jax.selection.edges import edges_beside

                threshold = min(result.threshold, 1) if edge_threshold is None else edge_threshold
                pairs = edges_beside(result, first, threshold, max_edges)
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
