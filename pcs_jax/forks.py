"""Refusing work that would hang in a forked process, which lacks its parent's threads."""

import os

from pcs_jax.errors import InputError

_started_in: dict[str, int] = {}  # the process in which each library first ran


def started(library: str) -> None:
    _started_in.setdefault(library, os.getpid())


def check_can_run(library: str) -> None:
    started(library)
    if _started_in[library] != os.getpid():
        raise InputError(
            f"This process was forked after {library} had started its threads, so {library} would "
            "hang in it. Start workers with multiprocessing.get_context('spawn') instead."
        )
