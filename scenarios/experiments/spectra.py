"""A line on a continuum, seen by a spectrometer with a triangular response."""

from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import Field, model_validator

from reconstruction.solvers.correlation import width_at_half
from telescope_sim.arrays import Booleans, Floats

from .experiment import Experiment

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SpectralExperiment(Experiment):
    """A line of `line` counts in the middle of `bins` bins, under a response `fwhm` bins wide."""

    bins: int = Field(60, ge=16, le=1000)
    fwhm: float = Field(5.0, ge=1.5)
    line: float = Field(500.0, gt=0, le=1e12)

    @model_validator(mode="after")
    def _leaves_continuum(self) -> Self:
        if self.fwhm > self.bins / 4:
            raise ValueError("fwhm must be at most a quarter of bins")
        return self

    @property
    def baseline(self) -> Floats:
        """The true continuum in each bin."""
        raise NotImplementedError

    @property
    def center(self) -> int:
        """The bin of the line."""
        return self.bins // 2

    @cached_property
    def truth(self) -> Floats:
        """The object spectrum."""
        return self.baseline + self.line * (np.arange(self.bins) == self.center)

    @cached_property
    def near_line(self) -> Booleans:
        """The bins within half the response's width of the line."""
        return np.abs(np.arange(self.bins) - self.center) <= self.fwhm / 2

    def response(self, left: float = 1.0, right: float = 1.0) -> Floats:
        """Return the modulation matrix, with each side of the triangle stretched by its factor.

        A photon gives one count, unless it is spread beyond the ends.
        """
        offset = np.arange(-self.bins, self.bins + 1)
        shape = np.maximum(1 - np.abs(offset) / (self.fwhm * np.where(offset < 0, left, right)), 0)
        bins = np.arange(self.bins)
        return shape[self.bins + bins[:, None] - bins] / shape.sum()

    def line_flux(self, spectrum: Floats) -> float:
        """Return the excess over the true continuum near the line, as a fraction of the line."""
        return float((spectrum - self.baseline)[self.near_line].sum() / self.line)

    def line_width(self, spectrum: Floats) -> float:
        """Return the full width at half maximum of the highest peak near the line, in bins."""
        return width_at_half(spectrum, int(np.argmax(np.where(self.near_line, spectrum, -np.inf))))

    def false_peak(self, spectrum: Floats) -> float:
        """Return the greatest excess away from the line, as a fraction of the line."""
        return float((spectrum - self.baseline)[~self.near_line].max() / self.line)

    def continuum_error(self, spectrum: Floats) -> float:
        """Return the root-mean-square error away from the line, in counts a bin."""
        return float(np.sqrt(np.mean((spectrum - self.baseline)[~self.near_line] ** 2)))


def draw_spectrum(axes: "Axes", spectrum: Floats, title: str, truth: Floats | None = None) -> None:
    """Draw a histogram with its zero level, over the true spectrum if given."""
    edges = np.arange(len(spectrum) + 1) - 0.5
    if truth is not None:
        axes.stairs(truth, edges, fill=True, color="0.85", label="Object")
    axes.stairs(spectrum, edges, baseline=None, color="#1f4e8c", linewidth=1.2)
    axes.axhline(0, color="0.4", linewidth=0.6)
    axes.set_xlim(edges[0], edges[-1])
    axes.set_title(title, loc="left", fontsize="medium")
