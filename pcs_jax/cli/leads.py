"""`pcs leads`."""

from pathlib import Path
from typing import Annotated

from pcs_jax.cli import options
from pcs_jax.cli.console import as_one_of, check_outputs, progress_bar, summary_after_files
from pcs_jax.cli.options import input_flag, selection_flag, test_flag
from pcs_jax.errors import InputError
from pcs_jax.inference.options import LEAD_PERMUTATIONS, MAX_EDGES, Options
from pcs_jax.io.study.inputs import Inputs
from pcs_jax.notes import Notes, count


def leads(
    x: options.X,
    y: options.Y = None,
    more: options.More = None,
    config: options.Config = None,
    window: Annotated[
        float | None, test_flag(help="Test only the variables this near to each response.")
    ] = None,
    response_positions: Annotated[
        Path | None, input_flag(help="Name, chromosome and position, unless Y is a BED.")
    ] = None,
    variable_positions: Annotated[
        Path | None, input_flag(help="The same, unless X is a genotype file.")
    ] = None,
    response: options.Response = None,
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
    transform: options.Transform = Options.transform,
    min_count: options.MinCount = Options.min_count,
    equal_var: options.EqualVar = Options.equal_var,
    permutations: Annotated[
        int, test_flag(help="For the law of a window's largest score.")
    ] = LEAD_PERMUTATIONS,
    seed: Annotated[int, test_flag(help="For the permutations.")] = Options.seed,
    alpha: Annotated[float, selection_flag(help="The false discovery rate.")] = Options.alpha,
    output: options.Output = None,
    report: options.Report = None,
    edges: options.Edges = None,
    edge_threshold: options.EdgeThreshold = None,
    max_edges: options.MaxEdges = MAX_EDGES,
    device: options.Device = None,
    memory: options.Memory = None,
    distributed: options.Distributed = False,
    coordinator: options.Coordinator = None,
    hosts: options.Hosts = None,
    host_id: options.HostId = None,
) -> None:
    """Find each response's lead variable, as in cis and trans QTL mapping.

    \b
    Example:
      pcs leads geno.vcf.gz genes.bed.gz --window 1e6 --shrinkage 1 --transform rank -o leads.tsv
    """
    from pcs_jax.inference.first_pass import first_pass, load_in_place
    from pcs_jax.io.output import table_format, write_table
    from pcs_jax.selection.edges import edges_within
    from pcs_jax.selection.leads import find_leads
    from pcs_jax.selection.leads_summary import LeadsSummary
    from pcs_jax.selection.windows import Reach, Windows

    variables, y = options.x_and_y(x, y, more, picks_response=bool(response))
    files = [covariates, config, groups, kinship, response_positions, variable_positions]
    check_outputs([output, report, edges], [variables, y, *files])
    for path in filter(None, (output, edges)):
        table_format(path)
    if edge_threshold is not None and edges is None:
        raise InputError("--edge-threshold applies to the saved edges. Add --edges FILE.")
    reach = Reach(window, response_positions, variable_positions)
    inputs = Inputs(
        X=variables,
        Y=y,
        covariates=covariates,
        groups=groups,
        kinship=kinship,
        response=response,
        covariate=covariate,
        categorical=categorical,
        samples_in=samples_in,
        sample_id=sample_id,
        missing_code=missing_code,
        missing=missing,
    )
    chosen = Options(
        shrinkage=shrinkage,
        alpha=alpha,
        transform=transform,
        min_count=min_count,
        equal_var=equal_var,
        permutations=permutations,
        seed=seed,
    )
    notes = Notes()
    with as_one_of(hosts, coordinator, host_id, distributed) as writes, progress_bar() as progress:
        study, hardware = load_in_place(inputs, device, memory, notes, progress)
        windows = Windows.of(study, reach, notes)
        with first_pass(study, chosen, hardware, notes, progress) as first:
            summary = LeadsSummary(find_leads(first, windows, inputs, reach, notes))
            notes.emit()
            if edges is not None:
                threshold = summary.threshold if edge_threshold is None else edge_threshold
                pairs = edges_within(windows, first, threshold, max_edges, Notes())
    if not writes:
        return
    with summary_after_files(summary._other_notes(), summary) as written:
        if output is not None:
            write_table([summary.table], output)
            written.append(f"Wrote {output}.")
        if edges is not None:
            write_table([pairs], edges)
            written.append(f"Wrote {count(len(pairs), 'edge')} above {threshold:.3f} to {edges}.")
        if report is not None:
            from pcs_jax.report.page import write_report

            write_report(summary.table, report)
            written.append(f"Wrote {report}.")
