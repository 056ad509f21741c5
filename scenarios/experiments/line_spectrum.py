"""Figure 2 of Li & Wu, and what section 3.3 claims of the constrained solution."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from reconstruction import cross_correlation, gauss_seidel, intrinsic_resolution, least_squares
from telescope_sim.arrays import Floats

from .experiment import Arrays
from .spectra import SpectralExperiment, draw_spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = {
    "object": "(a) Object",
    "expected": "(b) Expected counts",
    "counts": "(c) Simulated counts",
    "c": "(d) Correlation c",
    "c_star": "(e) Correlation c*",
    "mathematical": "(f) Mathematical solution",
    "first_order": "(g) Least squares, L = 1",
    "second_order": "(h) Correlated equations, L = 2",
    "constrained": "(i) Non-negative solution",
}
_VARIANTS = ("long", "random_start", "skewed", "widened")


class LineSpectrum(SpectralExperiment):
    """A line on a uniform `continuum`, solved with and without the non-negative constraint.

    As in the paper, the equations are unweighted and the iteration is cut short: after
    `iterations` sweeps with the factor `relaxation`, or `long_iterations` for the comparison.
    The wrong responses are off by the fraction `response_error`.
    """

    continuum: float = Field(20.0, ge=0, le=1e12)
    iterations: int = Field(100, ge=1, le=1_000_000)
    long_iterations: int = Field(10_000, ge=1, le=1_000_000)
    relaxation: float = Field(0.5, gt=0, le=1)
    response_error: float = Field(0.2, ge=0, lt=1)

    @property
    def baseline(self) -> Floats:
        return np.full(self.bins, self.continuum)

    def solve(self, random: np.random.Generator) -> Arrays:
        matrix, error = self.response(), self.response_error
        counts = random.poisson(matrix @ self.truth).astype(float)

        def sweep(matrix: Floats = matrix, **options: Any) -> Floats:
            options = {"iterations": self.iterations, "relaxation": self.relaxation} | options
            return gauss_seidel(matrix, counts, variance=1, tolerance=0, **options).image

        return {
            "object": self.truth,
            "expected": matrix @ self.truth,
            "counts": counts,
            "c": cross_correlation(matrix, counts, centered=False).image,
            "c_star": cross_correlation(matrix, counts).image,
            "mathematical": sweep(lower=-np.inf, order=0, iterations=self.long_iterations),
            "first_order": sweep(lower=-np.inf),
            "second_order": sweep(lower=-np.inf, order=2),
            "constrained": sweep(normalize=True),
            "long": sweep(normalize=True, iterations=self.long_iterations),
            "random_start": sweep(normalize=True, start=random.uniform(0, self.line, self.bins)),
            "skewed": sweep(self.response(1 + error, 1 - error), normalize=True),
            "widened": sweep(self.response(1 + error, 1 + error), normalize=True),
        }

    def measure(self, arrays: Arrays) -> dict[str, float]:
        usual = arrays["constrained"]
        numbers = {
            "intrinsic_resolution": self._intrinsic_resolution,
            "constrained_line_width": self.line_width(usual),
            "constrained_line_flux": self.line_flux(usual),
            "constrained_false_peak": self.false_peak(usual),
            "mathematical_negative_bins": float(np.mean(arrays["mathematical"] < 0)),
        }
        for name in ("mathematical", "first_order", "second_order", "constrained"):
            numbers[f"{name}_continuum_error"] = self.continuum_error(arrays[name])
        for name in _VARIANTS:
            variant = arrays[name]
            numbers |= {
                f"{name}_largest_change": np.abs(variant - usual).max() / self.line,
                f"{name}_line_flux_change": self.line_flux(variant) - self.line_flux(usual),
                f"{name}_peak_change": (variant.max() - usual.max()) / self.line,
            }
        return numbers | self._noiseless_errors

    def draw(self, figure: "Figure", arrays: Arrays) -> None:
        figure.set_size_inches(11, 8)
        panels = dict(zip(_PANELS, figure.subplots(3, 3, sharex=True).flat, strict=True))
        for name, axes in panels.items():
            solved = name in ("first_order", "second_order", "constrained")
            draw_spectrum(axes, arrays[name], _PANELS[name], self.truth if solved else None)
        for names in (("expected", "counts", "c"), ("object", "c_star", *list(_PANELS)[-3:])):
            limits = [limit for name in names for limit in panels[name].get_ylim()]
            for name in names:
                panels[name].set_ylim(min(limits), max(limits))
        panels["constrained"].legend(frameon=False)
        figure.supxlabel("Bin", fontsize="medium")
        figure.supylabel("Counts", fontsize="medium")

    @cached_property
    def _intrinsic_resolution(self) -> float:
        return intrinsic_resolution(self.response(), self.center, shape=self.bins)

    @cached_property
    def _noiseless_errors(self) -> dict[str, float]:
        """The largest error from exact data, over the line, with this response and a wider one."""
        matrices = {"noiseless_error": self.response(), "noiseless_wide_error": self.response(4, 4)}
        return {
            name: np.abs(least_squares(matrix, matrix @ self.truth).image - self.truth).max()
            / self.line
            for name, matrix in matrices.items()
        }
