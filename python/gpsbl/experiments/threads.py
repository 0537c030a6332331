"""One BLAS thread: faster for small matrices, and the same sums on any number of cores."""


def one_thread() -> None:
    """Limit the BLAS libraries of NumPy and SciPy to one thread, from now on."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded for the limit to reach it)
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
