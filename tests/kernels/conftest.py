import jax
import pytest


@pytest.fixture(autouse=True)
def no_rank_promotion():
    """Many programs that embed the kernels forbid it."""
    with jax.numpy_rank_promotion("raise"):
        yield
