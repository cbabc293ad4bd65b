"""`screen`, from the inputs to the result."""

from typing import Any

from pcs_jax.data.notes import Notes
from pcs_jax.engine.core import Progress
from pcs_jax.screening.options import Options
from pcs_jax.screening.result import ScreenResult
from pcs_jax.screening.selection import screen_session
from pcs_jax.screening.session import open_session, prepare
from pcs_jax.study.inputs import Codes, Inputs, Names


def screen(
    X: Any,
    Y: Any = None,
    delta: int = Options.delta,
    shrinkage: float = Options.shrinkage,
    *,
    alpha: float = Options.alpha,
    error_rate: str = Options.error_rate,
    top_k: int | None = None,
    rank_by: str = Options.rank_by,
    use_scales: bool = Options.use_scales,
    statistic: str = Options.statistic,
    covariates: Any = None,
    groups: Any = None,
    kinship: Any = None,
    permutations: int = Options.permutations,
    seed: int = Options.seed,
    missing: str = Inputs.missing,
    search: str = Options.search,
    faiss_index: str | None = None,
    response: Names = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    missing_code: Codes = None,
    device: str | None = None,
    memory: int | str | None = None,
    progress: Progress | None = None,
) -> ScreenResult:
    """Find the variables of `X` that predict the responses `Y`.

    Args:
        X: Samples by variables: an array, data frame, sparse matrix, array store or path.
        Y: One or more responses, numbers or class labels. Samples are matched by id where
            both sides have ids.
        delta: Score each variable by its `delta`-th strongest response.
        shrinkage: From 0, the published method, to 1, plain Pearson correlation.
        alpha: The error rate to control.
        error_rate: "fwer" (family-wise) or "fdr" (false discovery rate).
        top_k: Select this many variables, significant or not.
        rank_by: "rho", "weighted" (the paper's order), "refined" (finds masked variables) or
            "predictive" (the best panel for a predictor).
        use_scales: Let the predictive ranking favour variables that vary more, if the data bear
            that out. Nothing else depends on the variables' scales.
        statistic: "degree", or "joint" to pool the evidence of all responses.
        covariates: Numeric or categorical columns to adjust for, in any form that `Y` takes.
        groups: A label for each sample, or a column's name: its subject, family or cage, which
            gets a random effect.
        kinship: The covariance of a random effect: a matrix, frame or file, or "estimate" to
            take it from `X`.
        permutations: Take p-values from this many permutations instead of the analytic law.
        seed: For the permutations and the FAISS index.
        missing: "impute" fills missing values with means and warns; "error" names the first.
        search: "exact", or "faiss" to use an index where that is quicker, which takes
            hundreds of thousands of responses.
        faiss_index: A FAISS factory string, with any settings after a semicolon.
        response: Names of the columns of `Y`, or of `X`, to use as responses.
        covariate: Names of the columns of `covariates`, `Y` or `X` to adjust for.
        categorical: Names of responses or covariates whose numbers are really labels.
        samples_in: "rows" or "columns", for an `X` whose orientation is ambiguous.
        sample_id: The column that holds the sample ids, where that is ambiguous; or "none" to
            pair by position.
        missing_code: Further values that mean a missing value, such as -999, in any input.
        device: "cpu" or "gpu". By default, all local devices of JAX's default kind.
        memory: A budget for the blocks in flight, in bytes or as text such as "500MB".
        progress: Called with the name of the pass and the fraction of it that is done.

    Raises:
        InputError: A `ValueError` that names the cause and the remedy.
    """
    arguments, notes = dict(locals()), Notes()
    with open_session(prepare(arguments, notes), notes) as session:
        result = screen_session(session)
    notes.emit()
    return result
