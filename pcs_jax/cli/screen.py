"""`pcs screen`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pcs_jax.cli import options
from pcs_jax.cli.console import check_outputs, progress_bar
from pcs_jax.data.notes import printable
from pcs_jax.errors import InputError


def screen(
    x: Annotated[Path, Argument(help="The variables.")],
    y: Annotated[Path | None, Argument(help="The responses, or a sample sheet.")] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the table: .csv, .tsv or .parquet.")
    ] = None,
    all_variables: Annotated[
        bool, Option("--all-variables", "--all", help="Save every variable, selected or not.")
    ] = False,
    report: Annotated[Path | None, Option(help="Write a self-contained HTML page.")] = None,
    config: options.Config = None,
    response: options.Response = None,
    covariates: Annotated[Path | None, Option(help="A file of covariates.")] = None,
    covariate: Annotated[
        list[str] | None, Option(help="A column to adjust for, by name. May be repeated.")
    ] = None,
    categorical: options.Categorical = None,
    samples_in: options.SamplesIn = None,
    missing: Annotated[str, Option(help="impute or error.")] = "impute",
    alpha: options.Alpha = 0.05,
    error_rate: Annotated[str, Option(help="fwer or fdr.")] = "fwer",
    top_k: Annotated[int | None, Option(help="Keep this many, significant or not.")] = None,
    rank_by: Annotated[str, Option(help="rho, weighted or refined.")] = "rho",
    shrinkage: Annotated[float, Option(help="From 0 (the paper) to 1 (Pearson).")] = 0.0,
    delta: options.Delta = 1,
    statistic: Annotated[str, Option(help="degree, or joint to pool the responses.")] = "degree",
    permutations: Annotated[int, Option(help="Take p-values from this many permutations.")] = 0,
    seed: Annotated[int, Option(help="For permutations and FAISS.")] = 0,
    search: Annotated[str, Option(help="exact or faiss.")] = "exact",
    faiss_index: Annotated[str | None, Option(help="A FAISS factory string.")] = None,
    device: options.Device = None,
    memory: Annotated[str | None, Option(help="A budget for blocks in flight, as 500MB.")] = None,
    distributed: Annotated[
        bool, Option("--distributed", help="Run as one of a scheduler's tasks, as under srun.")
    ] = False,
    coordinator: Annotated[str | None, Option(help="Or by hand: host 0's address:port.")] = None,
    hosts: Annotated[int | None, Option(help="With --coordinator: how many hosts.")] = None,
    host_id: Annotated[int | None, Option(help="With --coordinator: this host, from 0.")] = None,
) -> None:
    """Find the variables of X that predict Y."""
    from pcs_jax.data.output import table_format
    from pcs_jax.engine import hosts as cluster
    from pcs_jax.screening import run

    check_outputs([output, report], [x, y, covariates, config])
    if output is not None:
        table_format(output)
    elif all_variables:
        raise InputError("--all-variables applies to the saved table. Add -o FILE.")
    if distributed or coordinator or hosts:
        cluster.join(coordinator, hosts, host_id)
    with progress_bar() as progress:
        result = run.screen(
            x, y, delta, shrinkage, alpha=alpha, error_rate=error_rate, top_k=top_k,
            rank_by=rank_by, statistic=statistic, covariates=covariates, permutations=permutations,
            seed=seed, missing=missing, search=search, faiss_index=faiss_index, response=response,
            covariate=covariate, categorical=categorical, samples_in=samples_in, device=device,
            memory=memory, progress=progress,
        )  # fmt: skip
    if not cluster.is_first():
        return
    written = []
    try:  # files come first, so that a closed pipe cannot cost them
        if output is not None:
            result.save(output, all_variables)
            written.append(f"Wrote {output}.")
        if report is not None:
            from pcs_jax.report.page import write_report

            write_report(result, report)
            written.append(f"Wrote {report}.")
    finally:
        print(*map(printable, result.notes), result, *written, sep="\n")
