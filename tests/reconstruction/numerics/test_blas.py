"""BLAS is held to one thread during a fit, and no longer."""

from threadpoolctl import threadpool_info, threadpool_limits

from reconstruction.numerics.blas import one_blas_thread


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_the_limit_holds_within_nested_fits_and_ends_with_the_outer_one():
    with threadpool_limits(2, user_api="blas"):
        before = threads()
        with one_blas_thread():
            assert one_blas_thread()(threads)() <= {1}
            assert threads() <= {1}
        assert threads() == before
