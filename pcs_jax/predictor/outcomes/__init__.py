"""What depends on the kind of outcome. Each kind is a class here, and nothing else asks which."""

from pcs_jax.io.study.load import Study
from pcs_jax.predictor.outcomes.base import Outcome
from pcs_jax.predictor.outcomes.classes import Classes
from pcs_jax.predictor.outcomes.numbers import Numbers
from pcs_jax.predictor.outcomes.survival import Survival

NUMBERS, CLASSES, SURVIVAL = Numbers(), Classes(), Survival()
BY_NAME: dict[str, Outcome] = {outcome.name: outcome for outcome in (NUMBERS, CLASSES, SURVIVAL)}


def outcome_of(study: Study) -> Outcome:
    if study.events:
        return SURVIVAL
    return CLASSES if study.y.labels else NUMBERS
