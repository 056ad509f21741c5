"""The solvers against SciPy, BLAS and PyLops on the paper's survey.

Our side is always the public function given a SciPy matrix, with its checks and conversions in the
timing. A peer's matrix is transposed, weighted, scaled or made dense beforehand and for free, and
an iterative peer is told in advance how many iterations it needs.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import optimize, sparse, special
from scipy.sparse.linalg import svds

from benchmarks.harness import Comparison, Survey, best_time, paper_survey
from reconstruction import gauss_seidel, richardson_lucy
from telescope_sim.arrays import Floats

ITERATIONS = 1000
TRIALS = 64
# Single precision must agree with the double-precision loop to this fraction of the peak.
AGREEMENT = 1e-4
# A least-squares solver has arrived when its deviance is this close to the optimum's.
DEVIANCE_MARGIN = 1.0
MOST_PEER_ITERATIONS = 20_000


def measure() -> list[Comparison]:
    survey = paper_survey()
    return [*_richardson_lucy(survey), _gauss_seidel(survey)]


def _richardson_lucy(survey: Survey) -> list[Comparison]:
    matrix, background = survey.matrix, survey.background
    batch = np.random.default_rng(0).poisson(survey.counts, (TRIALS, len(background))).astype(float)
    ours = partial(
        richardson_lucy, matrix, background=background, iterations=ITERATIONS, tolerance=0
    )
    by_csr = partial(_plain_loop, matrix, matrix.T.tocsr(), batch[0], background)
    dense = matrix.toarray().astype(np.float32)
    columns = np.ascontiguousarray(batch.T, np.float32), background.astype(np.float32)[:, None]
    by_blas = partial(_plain_loop, dense, np.ascontiguousarray(dense.T), *columns)

    reference = by_csr()
    errors = [_error(image, reference) for image in (ours(batch[0]).image, ours(batch).image[0])]
    csr_time = best_time(by_csr)
    single_time = best_time(lambda: ours(batch[0]))
    batch_time = best_time(lambda: ours(batch), least=2) / TRIALS
    # Every iteration costs the same, so a tenth of them tell the time.
    blas_time = 10 * best_time(lambda: by_blas(iterations=ITERATIONS // 10)) / TRIALS
    work, each = f"{ITERATIONS:,} Richardson-Lucy iterations", f"the same, per trial of {TRIALS}"
    single_note, batch_note = (f"differs by {error:.0e} of the peak" for error in errors)
    return [
        Comparison(work, "SciPy CSR loop", single_time, csr_time, goal=5, note=single_note),
        Comparison(each, "SciPy CSR loop", batch_time, csr_time, goal=15, note=batch_note),
        Comparison(each, "dense float32 BLAS batch", batch_time, blas_time, goal=2),
    ]


def _plain_loop(
    matrix: Floats,
    transpose: Floats,
    counts: Floats,
    background: Floats,
    iterations: int = ITERATIONS,
) -> Floats:
    """Run equation 14 as one would write it, on one trial or on one in each column."""
    sensitivity = transpose @ np.ones_like(background)
    image = np.ones_like(sensitivity) * ((counts - background).sum(axis=0) / sensitivity.sum())
    for _ in range(iterations):
        image *= transpose @ (counts / (matrix @ image + background)) / sensitivity
    return image


def _error(image: Floats, reference: Floats) -> float:
    error = float(np.abs(image - reference).max() / reference.max())
    if not error < AGREEMENT:
        raise AssertionError(f"Richardson-Lucy differs from the plain loop by {error:.1e}")
    return error


def _gauss_seidel(survey: Survey) -> Comparison:
    peers = _LeastSquaresPeers(survey)
    ours = partial(
        gauss_seidel,
        survey.matrix,
        survey.counts,
        background=survey.background,
        variance=peers.variance,
    )
    if not peers.has_arrived(ours().image * peers.norms):
        raise AssertionError("gauss_seidel stopped short of the optimal deviance")
    times = {name: best_time(solve, least=2) for name, solve in peers.contenders().items() if solve}
    fastest = min(times, key=times.__getitem__)
    others = ", ".join(f"{name} {time:.2g} s" for name, time in times.items() if name != fastest)
    work = "gauss_seidel to the optimal deviance"
    return Comparison(work, fastest, best_time(ours), times[fastest], goal=20, note=others)


class _LeastSquaresPeers:
    """The problem weighted by the counts, with columns of unit length to suit every peer."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.variance = survey, np.maximum(survey.counts, 1)
        roots = self.variance**-0.5
        weighted = survey.matrix * roots[:, None]
        self.norms = np.sqrt(weighted.power(2).sum(axis=0))
        self.matrix = sparse.csr_array(weighted / self.norms)
        self.transpose, self.dense = self.matrix.T.tocsr(), self.matrix.toarray()
        self.data, self.zero = (
            (survey.counts - survey.background) * roots,
            np.zeros(len(self.norms)),
        )
        self.step = svds(self.matrix, 1, return_singular_vectors=False, v0=self.data)[0] ** -2
        self.optimum = self.deviance(self.nnls())

    def contenders(self) -> dict[str, Callable[[], object] | None]:
        """Return a call for each peer that ends as it arrives, or None if it never does."""
        looser_first = (partial(self.lsq_linear, tolerance) for tolerance in (1e-5, 1e-6, 1e-9))
        return {
            "scipy nnls": self.nnls,
            "L-BFGS-B": self._stopped_on_arrival(self.lbfgsb),
            "PyLops FISTA": self._stopped_on_arrival(self.fista),
            "lsq_linear": next(
                (solve for solve in looser_first if self.has_arrived(solve())), None
            ),
        }

    def deviance(self, scaled: Floats) -> float:
        model = self.survey.matrix @ (scaled / self.norms) + self.survey.background
        return 2 * special.kl_div(self.survey.counts, model).sum()

    def has_arrived(self, scaled: Floats) -> bool:
        return self.deviance(scaled) <= self.optimum + DEVIANCE_MARGIN

    def nnls(self) -> Floats:
        return optimize.nnls(self.dense, self.data)[0]

    def lsq_linear(self, tolerance: float) -> Floats:
        return optimize.lsq_linear(
            self.dense, self.data, (0, np.inf), method="bvls", tol=tolerance
        ).x

    def lbfgsb(self, iterations: int, callback: Callable[[Floats], None] | None = None) -> None:
        def half_chi_squared(scaled: Floats) -> tuple[float, Floats]:
            residual = self.matrix @ scaled - self.data
            return residual @ residual / 2, self.transpose @ residual

        optimize.minimize(
            half_chi_squared,
            self.zero,
            method="L-BFGS-B",
            jac=True,
            bounds=optimize.Bounds(0, np.inf),
            callback=callback,
            options={"maxiter": iterations, "ftol": 0, "gtol": 0},
        )

    def fista(self, iterations: int, callback: Callable[[Floats], None] | None = None) -> None:
        from pylops import FunctionOperator
        from pylops.optimization.cls_sparsity import FISTA

        operator = FunctionOperator(self.matrix.dot, self.transpose.dot, *self.matrix.shape)
        solver = FISTA(operator)
        image = solver.setup(self.data, x0=self.zero, niter=iterations, eps=0, alpha=self.step)
        # PyLops has no threshold for non-negativity, so its own is replaced.
        solver.threshf = lambda values, _: np.maximum(values, 0)
        ahead = image.copy()
        for _ in range(iterations):
            image, ahead, _ = solver.step(image, ahead)
            if callback:
                callback(image)

    def _stopped_on_arrival(self, solve: Callable[..., None]) -> Callable[[], None] | None:
        arrived = []

        def watch(scaled: Floats) -> None:
            arrived.append(self.has_arrived(scaled))
            if arrived[-1]:
                raise StopIteration

        with suppress(StopIteration):
            solve(MOST_PEER_ITERATIONS, watch)
        return partial(solve, len(arrived)) if arrived[-1] else None
