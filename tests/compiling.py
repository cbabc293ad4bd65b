from contextlib import contextmanager

import jax


@contextmanager
def compilations():
    """A list of the programs that JAX compiles within the block, or takes from its disk cache."""
    programs = []

    def listen(event, seconds, fun_name=None, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            programs.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield programs
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
