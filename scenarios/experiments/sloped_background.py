"""Figure 3 of Li & Wu: direct demodulation beside plain Richardson-Lucy."""

from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from reconstruction import direct_demodulation, richardson_lucy
from telescope_sim.arrays import Floats

from .experiment import Arrays
from .spectra import SpectralExperiment, draw_spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SlopedBackground(SpectralExperiment):
    """A line on a continuum that runs from `continuum_start` to `continuum_end` counts a bin.

    Richardson-Lucy is stopped after `iterations`. Since stopping early trades sharpness for
    smoothness, it is also measured after a tenth as many.
    """

    continuum_start: float = Field(20.0, ge=0, le=1e12)
    continuum_end: float = Field(140.0, ge=0, le=1e12)
    iterations: int = Field(1000, ge=10, le=1_000_000)

    @property
    def baseline(self) -> Floats:
        return np.linspace(self.continuum_start, self.continuum_end, self.bins)

    def solve(self, random: np.random.Generator) -> Arrays:
        matrix = self.response()
        counts = random.poisson(matrix @ self.truth).astype(float)
        early, late = (
            richardson_lucy(matrix, counts, iterations=iterations, tolerance=0).image
            for iterations in (self.iterations // 10, self.iterations)
        )
        direct = direct_demodulation(matrix, counts, background=0, shape=self.bins)
        return {
            "counts": counts,
            "richardson_lucy_early": early,
            "richardson_lucy": late,
            "direct": direct.image,
        }

    def measure(self, arrays: Arrays) -> dict[str, float]:
        measures = (self.line_flux, self.line_width, self.continuum_error, self.false_peak)
        return {
            f"{name}_{measure.__name__}": measure(arrays[name])
            for name in ("direct", "richardson_lucy", "richardson_lucy_early")
            for measure in measures
        }

    def draw(self, figure: "Figure", arrays: Arrays) -> None:
        figure.set_size_inches(9, 6.5)
        a, b, c, d = figure.subplots(2, 2, sharex=True, sharey=True).flat
        draw_spectrum(a, self.truth, "(a) Object")
        draw_spectrum(b, arrays["counts"], "(b) Simulated counts")
        title = f"(c) Richardson-Lucy, {self.iterations:,} iterations"
        draw_spectrum(c, arrays["richardson_lucy"], title, self.truth)
        draw_spectrum(d, arrays["direct"], "(d) Direct demodulation", self.truth)
        d.legend(frameon=False)
        figure.supxlabel("Bin", fontsize="medium")
        figure.supylabel("Counts", fontsize="medium")
