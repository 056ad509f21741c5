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
# The factor by which the prior of one error may exceed that of the rest.
_WIDEST_PRIOR = 5.0
# Shifts along x and y, two stretches and two shears come first; then the gain, and its change
# towards the wings and corners.
_AFFINE, _SMOOTH = 6, 10
# The shape along each axis may change by triangular bumps, reaching beyond the nominal edge.
_BUMPS, _BUMP_STEP, _BUMP_SIZE = 11, 0.25, 0.25
# Ridges and edges may be rounded over these fractions of a FWHM.
_ROUNDINGS, _ROUNDING_SIZE = (0.03, 0.07, 0.15), 3.0
# A shift moves the ridges and edges, which is not linear: the last pattern holds the remainder.
_PATTERNS = _SMOOTH + 2 * _BUMPS + 2 * len(_ROUNDINGS) + 1


def propose_response_errors(fit: Fit) -> Proposal | None:
    """Propose the size of response error that the residuals show, which may be none."""
    if "response" not in fit.model.design.terms and fit.brightest < _LEAST_RATIO:
        return None
    shape = _patterns(fit)
    if not shape.columns.nnz:
        return Proposal(fit.model.with_terms("response", None), -np.inf)
    # Some errors, such as that of the gain, do not show: they are taken to be like those that do.
    least = min(fitted_error(fit) / 2, LARGEST_ERROR)
    return propose_terms(fit, "response", shape, np.unique(_SIZES.clip(least)))


def may_show_response_errors(fit: Fit) -> bool:
    """Say cheaply whether the model has such errors, or the rows lit by sources fit poorly."""
    lit = fit.sky_counts**2 * fit.weights
    excess = lit @ (fit.residuals**2 * fit.weights - 1)
    return "response" in fit.model.design.terms or bool(excess > 0.5 * np.sqrt(2 * lit @ lit))


def with_response_errors(fit: Fit, size: float) -> Model:
    """Return the model with response errors of a given size around its present sources."""
    shape = _patterns(fit)
    precision = np.full(shape.columns.shape[1], size**-2)
    terms = Terms(shape.columns, precision, details={**shape.details, "size": size})
    return fit.model.with_terms("response", terms if shape.columns.nnz else None)


def fitted_error(fit: Fit) -> float:
    """Return the rms of the fitted response errors, relative to the counts of the sources."""
    if "response" not in fit.model.design.terms:
        return 0.0
    errors, counts = fit.model.counts_of("response"), fit.sky_counts
    return float(np.sqrt(errors @ errors / (counts @ counts))) if counts.any() else 0.0


def _patterns(fit: Fit) -> Terms:
    """Return terms, as yet without a prior, that hold the counts per unit of each error."""
    data, points = fit.data, fit.components[fit.components.is_point]
    errors, scales = np.zeros((2, data.layout.channels * _PATTERNS))
    scales += 1
    if (old := fit.model.design.terms.get("response")) is not None:
        # Errors that have proved large get a wider prior, as under a heavy-tailed one.
        used, size = old.details["used"], old.details["size"]
        errors[used] = (
            fit.model.coefficients[fit.model.in_parts("response")] * old.details["scales"]
        )
        scales = np.sqrt(np.clip((errors / size) ** 2 / 2 - 1, 1, _WIDEST_PRIOR**2))
        scales[_PATTERNS - 1 :: _PATTERNS] = 1 / size
    response, channel = data.layout.response, data.layout.channel
    affine = errors.reshape(-1, _PATTERNS)[channel, :_AFFINE]
    dense = _pattern_counts(
        response.looks,
        response.profiles,
        data.weight,
        data.group,
        affine,
        points.directions,
        points.flux,
    )
    rows, patterns = np.nonzero(dense)
    used, columns = np.unique(channel[rows] * _PATTERNS + patterns, return_inverse=True)
    values = dense[rows, patterns] * scales[used][columns]
    starts = np.searchsorted(rows, np.arange(len(data) + 1))
    matrix = sparse.csr_array((values, columns, starts), (len(data), len(used)))
    return Terms(matrix, np.empty(0), details={"used": used, "scales": scales[used]})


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
    affine: Floats,
    directions: Floats,
    flux: Floats,
) -> Floats:
    """Return the patterns, (rows, patterns). `affine` has the errors found so far, by row."""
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
            dx = affine[row, 0] + affine[row, 2] * x + affine[row, 4] * y
            dy = affine[row, 1] + affine[row, 3] * y + affine[row, 5] * x
            value, by_x, by_y = profile(profiles, aperture, x + dx, y + dy)
            moves = by_x, by_y, x * by_x, y * by_y, y * by_x, x * by_y
            gains = value, 3 * value * x * x, 3 * value * y * y, 5 * value * (x * y) ** 2
            for k, pattern in enumerate(moves + gains):
                out[row, k] += counts * pattern
            across_x = profile(profiles, aperture, 0.0, y + dy)[0]
            across_y = profile(profiles, aperture, x + dx, 0.0)[0]
            _add_bumps(out, row, _SMOOTH, x, counts * across_x)
            _add_bumps(out, row, _SMOOTH + _BUMPS, y, counts * across_y)
            for k, step in enumerate(_ROUNDINGS):
                bend_x = bend_y = -2 * value
                for offset in (-step, step):
                    bend_x += profile(profiles, aperture, x + dx + offset, y + dy)[0]
                    bend_y += profile(profiles, aperture, x + dx, y + dy + offset)[0]
                for axis, bend in enumerate((bend_x, bend_y)):
                    if abs(bend) > 1e-9:
                        out[row, _SMOOTH + 2 * (_BUMPS + k) + axis] += (
                            _ROUNDING_SIZE * counts * bend
                        )
            nominal = profile(profiles, aperture, x, y)[0]
            out[row, _PATTERNS - 1] += counts * (value - nominal - dx * by_x - dy * by_y)
    return out
