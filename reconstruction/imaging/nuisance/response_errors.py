"""Small errors of the response, which would otherwise surround a bright source with ghosts.

An error of the response repeats in every row that sees a source at the same angles, so it cannot
be treated as noise. Each channel gets the patterns that a wrong gain, alignment, width or shape
would leave in the counts of the model's sources. They share one size, the systematic error.
"""

import numpy as np
from scipy import sparse

from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import Model, Terms
from reconstruction.imaging.nuisance.evidence import Proposal, propose_terms
from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import inline, kernel
from telescope_sim.modulation.looks import Looks, components
from telescope_sim.modulation.point_kernels import rows_in_view
from telescope_sim.modulation.transmission import Profiles, profile

#: The largest systematic error that is estimated or accepted.
LARGEST_ERROR = 0.15
_SIZES = np.geomspace(0.002, LARGEST_ERROR, 16)
# Sources below this likelihood ratio cannot show such errors.
_LEAST_RATIO = 20.0**2
_SMOOTH = 9
# The shape along each axis may change by triangular bumps, reaching beyond the nominal edge.
_BUMPS, _BUMP_STEP, _BUMP_SIZE = 11, 0.25, 0.4
_PATTERNS = _SMOOTH + 2 * _BUMPS


def propose_response_errors(fit: Fit) -> Proposal | None:
    """Propose the size of response error that the residuals show, which may be none."""
    if "response" not in fit.model.design.terms and brightest_ratio(fit) < _LEAST_RATIO:
        return None
    columns = _patterns(fit)
    if not columns.nnz:
        return Proposal(fit.model.with_terms("response", None), -np.inf)
    return propose_terms(fit, "response", Terms(columns, np.empty(0)), _SIZES)


def with_response_errors(fit: Fit, size: float) -> Model:
    """Return the model with response errors of a given size around its present sources."""
    columns = _patterns(fit)
    terms = Terms(columns, np.full(columns.shape[1], size**-2), details={"size": size})
    return fit.model.with_terms("response", terms if columns.nnz else None)


def brightest_ratio(fit: Fit) -> float:
    """Return the squared signal-to-noise ratio of the brightest point source, were it alone."""
    sky, information = fit.components, fit.normal_equations[0].diagonal()
    ratios = (sky.flux**2 * information[fit.flux_index]).sum(axis=1)
    return float(ratios[sky.is_point].max(initial=0))


def _patterns(fit: Fit) -> sparse.csr_array:
    """Return the counts, shape (rows, patterns of all channels), per unit of each error."""
    data, points = fit.data, fit.components[fit.components.is_point]
    response = data.layout.response
    dense = _pattern_counts(
        response.looks, response.profiles, data.weight, data.group, points.directions, points.flux
    )
    rows, patterns = np.nonzero(dense)
    used, columns = np.unique(data.layout.channel[rows] * _PATTERNS + patterns, return_inverse=True)
    starts = np.searchsorted(rows, np.arange(len(data) + 1))
    return sparse.csr_array((dense[rows, patterns], columns, starts), (len(data), len(used)))


@inline
def _add_bumps(out: Floats, row: int, first: int, x: float, height: float) -> None:
    place = x / _BUMP_STEP + _BUMPS // 2
    below = int(np.floor(place))
    if 0 <= below < _BUMPS:
        out[row, first + below] += _BUMP_SIZE * height * (below + 1 - place)
    if 0 <= below + 1 < _BUMPS:
        out[row, first + below + 1] += _BUMP_SIZE * height * (place - below)


@kernel
def _pattern_counts(
    looks: Looks,
    profiles: Profiles,
    weight: Floats,
    group: Integers,
    directions: Floats,
    flux: Floats,
) -> Floats:
    out, seen = np.zeros((len(weight), _PATTERNS)), np.empty(len(weight), np.int32)
    margin = 2 * _BUMP_STEP * profiles.tan_fwhm.max()
    for i in range(len(directions)):
        for j in range(rows_in_view(looks, directions, i, margin, seen)):
            row, aperture = seen[j], looks.aperture[seen[j]]
            along_u, along_v, cos_theta = components(looks.middle, row, directions, i)
            if cos_theta <= 0:
                continue
            x, y = along_u / cos_theta, along_v / cos_theta
            counts = weight[row] * flux[i, group[row]] * cos_theta
            value, slope_x, slope_y = profile(profiles, aperture, x, y)
            gain_and_shifts = value, slope_x, slope_y
            stretches_and_shears = x * slope_x, y * slope_y, y * slope_x, x * slope_y
            corners = 4 * value * x * y, 4 * value * (x * y) ** 2
            for k, pattern in enumerate(gain_and_shifts + stretches_and_shears + corners):
                out[row, k] += counts * pattern
            _add_bumps(out, row, _SMOOTH, x, counts * profile(profiles, aperture, 0.0, y)[0])
            _add_bumps(
                out, row, _SMOOTH + _BUMPS, y, counts * profile(profiles, aperture, x, 0.0)[0]
            )
    return out
