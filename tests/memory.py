import tracemalloc


def traced(function, *arguments, **options):
    """A call's result, and the most bytes that Python and NumPy held for it at once."""
    tracemalloc.start()
    try:
        return function(*arguments, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
