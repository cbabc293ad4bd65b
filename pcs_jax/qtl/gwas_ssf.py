"""Summary statistics under the names and in the order of GWAS-SSF, for other tools to read."""

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io.loci import chromosome_key
from pcs_jax.io.study.load import Study
from pcs_jax.io.study.values import encoded
from pcs_jax.lazy import pd
from pcs_jax.settings import Settings

MISSING = "NA"
LEAST_PVALUE = 1e-300  # readers drop a p-value that reads as 0
_CHROMOSOME_NUMBERS = {"X": "23", "Y": "24", "MT": "25"}


def check_can_be_written(study: Study, settings: Settings) -> None:
    """Refuse a screen whose figures are not each variant's own test of one trait."""
    if settings.shrinkage < 1 or settings.stepwise:
        raise InputError(
            "--sumstats holds each variant's own test. Add --shrinkage 1, without --stepwise."
        )
    if not study.x.has_alleles:
        raise InputError(
            f"--sumstats needs each variant's alleles, and {study.x.name} has none. Give a VCF or "
            "PLINK files, or save the table with --all-variables."
        )
    if not study.events and encoded(study.y).values.shape[1] > 1:
        raise InputError(
            "--sumstats is for one trait, a number or two classes. Pick it with --response."
        )


def as_gwas_ssf(table: "pd.DataFrame") -> "pd.DataFrame":
    """Convert a part of the table of all the variables."""
    table = table.reindex(columns=table.columns.union(["chromosome", "position", "other_allele"]))
    keys = table["chromosome"].astype("category").map(chromosome_key, na_action="ignore")
    names = table["variable"].astype(str)
    return pd.DataFrame(
        {
            "chromosome": keys.astype(object).replace({**_CHROMOSOME_NUMBERS, "": None}),
            "base_pair_location": table["position"],
            "effect_allele": table["allele"],
            "other_allele": table["other_allele"],
            "beta": table["effect"],
            "standard_error": table["se"],
            "effect_allele_frequency": table["frequency"],
            "p_value": np.maximum(table["nominal_pvalue"], LEAST_PVALUE),
            "variant_id": names,
            "rsid": names.where(names.str.startswith("rs")),
            "n": table["n"],
            "neg_log_10_p_value": 0 - table["log10_nominal_pvalue"],
        }
    )
