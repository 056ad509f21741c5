"""The fitted components with their errors, as arrays."""

from dataclasses import dataclass, replace

import numpy as np

from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.likelihood.ratios import likelihood_ratios
from reconstruction.imaging.nuisance.extended import fitted_regions
from reconstruction.imaging.search.threshold import significance_of
from telescope_sim.arrays import Floats, Integers

#: The probability within one sigma of a Gaussian, which an error radius holds.
ONE_SIGMA = 0.682689
_ANGLES = (np.arange(24) + 0.5) * np.pi / 48


@dataclass(frozen=True, eq=False)
class Measurements:
    """One entry for each component of a fit.

    Attributes
    ----------
    flux, flux_error : ndarray, shape (n, 1 + groups)
        The sum over groups, then each group; photons/cm2/s. NaN where a group does not see it.
    position_error : ndarray
        The radius that holds the truth with probability `ONE_SIGMA`, rad.
    significance : ndarray
        Gaussian sigma.
    """

    components: Components
    flux: Floats
    flux_error: Floats
    position_error: Floats
    significance: Floats

    @classmethod
    def of(cls, fit: Fit, fuller: Fit) -> "Measurements":
        """Measure the components of `fit` in `fuller`, which has them first and may have more."""
        own = np.arange(len(fit.components))
        averaged, offsets = _over_the_error_region(fuller), fuller.index[own, -3:-1]
        radius = error_radius(averaged.covariance[offsets[:, :, None], offsets[:, None]])
        flux, error = fluxes(averaged, np.ones((1, fit.data.groups)), own)
        significance = significance_of(likelihood_ratios(fit), fit.data.groups)
        return cls(fuller.components[own], flux, error, radius, significance)


def fluxes(fit: Fit, sums: Floats, chosen: Integers) -> tuple[Floats, Floats]:
    """Return fluxes and errors, (chosen, len(sums) + groups): of `sums` of groups, then of each."""
    index = fit.flux_index[chosen]
    seen = fit.normal_equations[0].diagonal()[index] > 0
    weights = np.concatenate([sums, np.eye(fit.data.groups)]) * seen[:, None]
    variance = np.vecdot(weights @ fit.covariance[index[:, :, None], index[:, None]], weights)
    flux = np.vecdot(weights, fit.components.flux[chosen, None])
    unseen = np.where(weights.any(axis=2), 1, np.nan)
    return flux * unseen, np.sqrt(np.maximum(variance, 0)) * unseen


def measure_regions(fit: Fit) -> tuple[Components, Floats, Floats]:
    """Return each region as one Gaussian, with fluxes and errors as in `Measurements`."""
    regions = fitted_regions(fit.model)
    shapes, (flux, error) = fit.components[[]], np.empty((2, len(regions), 1 + fit.data.groups))
    for i, (gaussians, parameters) in enumerate(regions):
        values = fit.model.coefficients[parameters]
        shapes += replace(gaussians, flux=gaussians.flux * values[:, None]).merged()
        weights = np.column_stack([gaussians.total_flux, gaussians.flux]).T
        flux[i] = weights @ values
        error[i] = np.sqrt(np.vecdot(weights @ fit.covariance[parameters][:, parameters], weights))
    return shapes, flux, error


def error_radius(covariance: Floats) -> Floats:
    """Return the radius that holds `ONE_SIGMA` of Gaussians of covariance (n, 2, 2)."""
    small, large = np.linalg.eigvalsh(covariance).clip(np.finfo(float).tiny).T[..., None]
    # Along each direction of the whitened Gaussian, the squared radius is exponential.
    scale = 2 * (small / large * np.sin(_ANGLES) ** 2 + np.cos(_ANGLES) ** 2)
    squared = np.ones_like(large)
    for _ in range(6):
        beyond = np.exp(-squared / scale)
        slope = (beyond / scale).mean(axis=1, keepdims=True)
        squared += (beyond.mean(axis=1, keepdims=True) - (1 - ONE_SIGMA)) / slope
    return np.sqrt(squared * large)[:, 0]


def _over_the_error_region(fit: Fit) -> Fit:
    """Return the fit with the slopes of each point's response averaged over its error region.

    Slopes at one place promise too much: within the errors, some rows cross a ridge or an edge
    and change theirs. For a triangular response, a blur of 1.5 sigma undoes that to first order.
    """
    sky, offsets = fit.components, fit.index[:, -3:-1]
    variances = np.linalg.eigvalsh(fit.covariance[offsets[:, :, None], offsets[:, None]])[:, 0]
    blur = np.minimum(1.5 * np.sqrt(variances.clip(0)), fit.data.beam / 4)
    model = fit.model.with_components(
        replace(sky, width=np.where(sky.is_point & ~sky.pinned, blur, sky.width))
    )
    return Fit.of(fit.data, model, fit.index)
