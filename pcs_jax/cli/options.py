"""The flags that several commands share, and the headings under which the help lists them."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

from pcs_jax.cli.parameters import Argument, Option
from pcs_jax.inference.options import RANKINGS, STATISTICS, TRANSFORMS
from pcs_jax.io.paths import ending
from pcs_jax.io.study.inputs import MISSING_RULES, SAMPLES_IN

_GENOTYPES = (".pgen", ".vcf", ".bcf")
HEADINGS = ("Input", "Test", "Selection", "Model", "Output", "Hardware")
input_flag, test_flag, selection_flag, model_flag, output_flag, hardware_flag = (
    partial(Option, rich_help_panel=heading) for heading in HEADINGS
)


def one_of(choices: Sequence[str]) -> str:
    return f"[{'|'.join(choices)}]"


def x_and_y(
    x: Path, y: Path | None, more: list[Path] | None, *, picks_response: bool
) -> tuple[Path | list[Path], Path | None]:
    """A shell spells a pattern out. The last file is then Y, unless it is more genotypes."""
    files = [x, *filter(None, [y]), *(more or [])]
    last = files[-1]  # a .bed file without a .bim holds phenotypes
    is_genotypes = ending(last) in _GENOTYPES or (last.parent / f"{last.stem}.bim").exists()
    if picks_response and is_genotypes and last.suffix == x.suffix and last != x:
        return files, None
    return (files[:-1], files[-1]) if more else (x, y)


X = Annotated[Path, Argument(help="The variables: a file, or several, as in 'chr*.pgen'.")]
More = Annotated[list[Path] | None, Argument(hidden=True, metavar="more")]
Y = Annotated[Path | None, Argument(help="The responses, or a sample sheet.")]
Config = Annotated[
    Path | None,
    input_flag(
        help="A TOML file of these options. Its paths are relative to it; flags override it."
    ),
]
Response = Annotated[
    list[str] | None,
    input_flag(metavar="NAME", help="A response column of Y or X. May be repeated."),
]
Time = Annotated[str | None, input_flag(metavar="NAME", help="The column of survival times.")]
Event = Annotated[
    str | None,
    input_flag(metavar="NAME[=VALUE]", help="The column that says if the event happened."),
]
Categorical = Annotated[
    list[str] | None,
    input_flag(metavar="NAME", help="A column whose numbers are labels. May be repeated."),
]
SamplesIn = Annotated[
    str | None,
    input_flag(metavar=one_of(SAMPLES_IN), help="Where X has its samples, if that is ambiguous."),
]
SampleId = Annotated[
    list[str] | None,
    input_flag(metavar="NAME", help="The column of sample ids; or none, to pair by position."),
]
MissingCode = Annotated[
    list[str] | None,
    input_flag(metavar="CODE", help="A code for a missing value, such as -999. May be repeated."),
]
Missing = Annotated[
    str, input_flag(metavar=one_of(MISSING_RULES), help="What to do with a missing value.")
]

Covariates = Annotated[Path | None, test_flag(help="A file of covariates.")]
Covariate = Annotated[
    list[str] | None, test_flag(metavar="NAME", help="A column to adjust for. May be repeated.")
]
Groups = Annotated[
    str | None,
    test_flag(metavar="NAME|PATH", help="The column, or file, of each sample's subject or family."),
]
Kinship = Annotated[
    str | None,
    test_flag(metavar="PATH|estimate", help="A matrix from PLINK 2 or GEMMA, or one made from X."),
]
Shrinkage = Annotated[float, test_flag(help="From 0 (the paper) to 1 (Pearson).")]
Statistic = Annotated[str, test_flag(metavar=one_of(STATISTICS), help="joint pools the responses.")]
Transform = Annotated[
    str | None,
    test_flag(metavar=one_of(TRANSFORMS), help="Make numeric responses normal quantiles."),
]
MinCount = Annotated[
    int, test_flag(help="Set aside a variable with fewer minor alleles, or samples off its mode.")
]
EqualVar = Annotated[
    bool, test_flag(help="Without it, samples are weighted by their variance in X.")
]
Delta = Annotated[int, test_flag(help="Score by the delta-th strongest response.")]

Alpha = Annotated[float, selection_flag(help="The error rate to control.")]
RankBy = Annotated[
    str, selection_flag(metavar=one_of(RANKINGS), help="predictive gives the best panel.")
]
UseScales = Annotated[
    bool, selection_flag(help="Let the predictive ranking favour variables that vary more.")
]

Ridge = Annotated[
    bool, model_flag("--ridge", help="A ridge second stage, for a panel that is large for n.")
]
Output = Annotated[
    Path | None, output_flag("--output", "-o", help="Save the table: .csv, .tsv or .parquet.")
]
Edges = Annotated[Path | None, output_flag(help="Save every strong pair of variable and response.")]
EdgeThreshold = Annotated[
    float | None, output_flag(help="The |h| of an edge. By default, the significant score.")
]
MaxEdges = Annotated[int, output_flag(help="Refuse to list more edges than this.")]
Report = Annotated[Path | None, output_flag(help="Write a self-contained HTML page.")]
Device = Annotated[
    str | None, hardware_flag(metavar=one_of(("cpu", "gpu")), help="By default, what JAX finds.")
]
Memory = Annotated[
    str | None, hardware_flag(metavar="SIZE", help="A budget for blocks in flight, as 500MB.")
]
Distributed = Annotated[
    bool, hardware_flag("--distributed", help="Run as a scheduler's task, as under srun.")
]
Coordinator = Annotated[
    str | None, hardware_flag(metavar="ADDRESS:PORT", help="Or by hand: that of host 0.")
]
Hosts = Annotated[int | None, hardware_flag(help="With --coordinator: how many hosts.")]
HostId = Annotated[int | None, hardware_flag(help="With --coordinator: this host, from 0.")]
