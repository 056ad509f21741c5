"""A few noisy projections, by direct demodulation and by filtered back-projection."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field
from scipy import ndimage, sparse

from reconstruction import direct_demodulation, filtered_back_projection, projection_matrix
from telescope_sim.arrays import Floats

from .experiment import Arrays, Experiment

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Gaussians as (x, y, standard deviation, share of the photons), in a field of radius one.
_CLOUDS = ((0.0, 0.0, 0.3, 0.62), (-0.35, 0.3, 0.12, 0.2))
_SPOTS = (
    (0.42, 0.33, 0.012, 0.07),
    (0.2, -0.45, 0.012, 0.05),
    (0.35, -0.5, 0.012, 0.035),
    (-0.5, -0.3, 0.012, 0.025),
)
_SHAPES = _CLOUDS + _SPOTS
_METHODS = {
    "ramp": "(c) Back-projection, ramp filter",
    "hann": "(d) Back-projection, Hann filter",
    "direct": "(e) Direct demodulation",
}


class Tomography(Experiment):
    """Two clouds and four hot spots, in `photons` counts at `angles` angles.

    The picture is `size` pixels on a side. The counts come from the exact projections of the
    shapes, not from the solver's matrix.
    """

    trials: int = Field(5, ge=1, le=10_000)
    size: int = Field(64, ge=16, le=256)
    angles: int = Field(12, ge=2, le=360)
    photons: float = Field(1e5, ge=1, le=1e15)

    @cached_property
    def directions(self) -> Floats:
        """The angle of each projection, deg."""
        return np.arange(self.angles) * 180 / self.angles

    @cached_property
    def truth(self) -> Floats:
        """The photons that each pixel gives in one projection."""
        shapes = [
            np.outer(self._profile(y, size), self._profile(x, size)) for x, y, size, _ in _SHAPES
        ]
        return np.tensordot(self._photons_per_projection, shapes, 1)

    @cached_property
    def expected(self) -> Floats:
        """The mean counts, shape (angles, size)."""
        angle = np.radians(self.directions)[:, None]
        shapes = [
            self._profile(x * np.cos(angle) - y * np.sin(angle), size) for x, y, size, _ in _SHAPES
        ]
        return np.tensordot(self._photons_per_projection, shapes, 1)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The modulation matrix."""
        return projection_matrix(self.size, self.directions)

    def solve(self, random: np.random.Generator) -> Arrays:
        counts = random.poisson(self.expected).astype(float)
        direct = direct_demodulation(
            self.matrix, counts.ravel(), background=0, shape=(self.size, self.size)
        )
        return {
            "counts": counts,
            "ramp": filtered_back_projection(counts, self.directions),
            "hann": filtered_back_projection(counts, self.directions, filter_name="hann"),
            "direct": direct.image,
        }

    def measure(self, arrays: Arrays) -> dict[str, float]:
        pixels = np.arange(self.size) - self.size // 2
        spots = np.zeros(self.truth.shape, bool)
        for x, y, *_ in _SPOTS:
            spots |= np.hypot(pixels - x * self.size / 2, pixels[:, None] - y * self.size / 2) <= 2
        numbers: dict[str, Any] = {}
        for name in _METHODS:
            error = arrays[name] - self.truth
            blurred_error, blurred = (
                ndimage.gaussian_filter(each, 1) for each in (error, self.truth)
            )
            numbers |= {
                f"{name}_error": np.linalg.norm(error) / np.linalg.norm(self.truth),
                f"{name}_blurred_error": np.linalg.norm(blurred_error) / np.linalg.norm(blurred),
                f"{name}_spot_flux": arrays[name][spots].sum() / self.truth[spots].sum(),
            }
        return numbers

    def draw(self, figure: "Figure", arrays: Arrays) -> None:
        from matplotlib.colors import AsinhNorm
        from matplotlib.ticker import LogLocator

        figure.set_size_inches(11.5, 7.4)
        panels = figure.subplot_mosaic([["object", "counts", "counts"], list(_METHODS)])
        level = float(np.percentile(self.truth, 98))
        scale = AsinhNorm(level, vmin=-level / 2, vmax=self.truth.max())
        for name, title in ({"object": "(a) Object"} | _METHODS).items():
            picture = panels[name].imshow(
                arrays.get(name, self.truth), "magma", scale, origin="lower"
            )
            panels[name].set(xlabel="x (pixel)", ylabel="y (pixel)")
            panels[name].set_title(title, loc="left", fontsize="medium")
        ticks = [0, *LogLocator(subs=(1, 3)).tick_values(level / 2, self.truth.max())]
        ticks = [tick for tick in ticks if not 0 < tick < level / 3]
        bar = figure.colorbar(picture, ax=panels["direct"], ticks=ticks, format="%g")
        bar.set_label("Counts per projection")
        bar.minorticks_off()
        axes = panels["counts"]
        mesh = axes.pcolormesh(
            np.arange(self.size), self.directions, arrays["counts"], cmap="magma"
        )
        axes.set(xlabel="Bin", ylabel="Angle (deg)")
        axes.set_title(f"(b) {self.angles} noisy projections", loc="left", fontsize="medium")
        figure.colorbar(mesh, ax=axes, label="Counts")

    @property
    def _photons_per_projection(self) -> Floats:
        return np.array([share for *_, share in _SHAPES]) * self.photons / self.angles

    def _profile(self, center: Floats | float, width: float) -> Floats:
        """Return the share of a Gaussian in each bin across the field."""
        from scipy.special import ndtr

        edges = (np.arange(self.size + 1) - self.size // 2 - 0.5) / (self.size / 2)
        return np.diff(ndtr((edges - center) / width))
