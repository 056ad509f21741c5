"""Extended emission of any shape: a smooth envelope, with a random texture on top.

Where Gaussian clouds alone do not fit, the search first covers the emission with a crowd of clouds
and points. The crowd, blurred or made an oval, becomes the envelope of a region. The texture is a
lattice of small Gaussians, whose prior standard deviation is one factor, the contrast, times the
envelope.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import Components, Model, Terms
from reconstruction.imaging.nuisance.evidence import Proposal, propose_terms
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.geometry import normalized, separation

_CONTRASTS = np.geomspace(0.03, 5, 16)
_MOST_KNOTS = 300
# The lattice reaches this many standard deviations of each Gaussian of the envelope.
_REACH = 2.8
# In beams: the blur of an envelope, and the least spacing of knots.
_BLUR, _SPACING = 0.6, 0.55
_KNOT_WIDTH = 0.6


@dataclass(frozen=True, eq=False)
class Region:
    """One patch of extended emission. Fluxes are per unit of the coefficients."""

    envelope: Components
    knots: Components

    @classmethod
    def under(cls, envelope: Components, beam: float) -> "Region":
        # A wider skirt lets the texture reach a little beyond the envelope.
        skirt = replace(envelope, width=np.hypot(envelope.width, beam), flux=envelope.flux / 5)
        spacing = _SPACING * beam
        while len(places := skirt.lattice(_REACH * skirt.width, spacing)) > _MOST_KNOTS:
            spacing *= 1.1
        both = envelope + skirt
        knots = Components.dark(places, envelope.flux.shape[1], _KNOT_WIDTH * spacing)
        return cls(
            envelope, replace(knots, flux=profiles_at(both, places) @ both.flux * spacing**2)
        )


def blurred(crowd: Components, beam: float) -> Components:
    """Return the envelope that follows a crowd closely."""
    width = np.where(crowd.width < beam, np.hypot(crowd.width, _BLUR * beam), crowd.width)
    return replace(crowd, width=width, flux=crowd.flux.clip(0))


def oval_of(crowd: Components, beam: float) -> Components:
    """Return the elliptical Gaussian that has a crowd's moments, as a row of round ones."""
    whole, shares = crowd.merged(), crowd.total_flux / crowd.total_flux.sum()
    tangents = whole.tangents[:, 0]
    offsets = crowd.directions @ tangents.T
    moments, axes = np.linalg.eigh(
        offsets.T * shares @ offsets + shares @ crowd.width**2 * np.eye(2)
    )
    width = max(np.sqrt(moments[0]), _BLUR * beam)
    length = np.sqrt(max(moments[1] - width**2, 0))
    steps = np.linspace(-3.5, 3.5, 2 * int(3.5 * length / width) + 7)
    places = normalized(whole.directions + np.outer(steps * length, axes[:, 1] @ tangents))
    weights = np.exp(-(steps**2) / 2) / np.exp(-(steps**2) / 2).sum()
    row = Components.dark(places, crowd.flux.shape[1], width)
    return replace(row, flux=np.outer(weights, whole.flux[0].clip(0)))


def with_region(fit: Fit, crowd: Integers, envelope: Components, cost: float) -> Model:
    """Return the model with a new region in place of a crowd of its components."""
    sky, model = fit.components, fit.model
    regions = [*_regions(model), Region.under(envelope, fit.data.beam)]
    columns = np.column_stack([_columns(fit, region.envelope).sum(axis=1) for region in regions])
    cost += model.penalty_of("envelope")
    terms = Terms(sparse.csr_array(columns), np.zeros(len(regions)), cost, {"regions": regions})
    # Points that stand in for extended emission seem to vary, or to be seen too wide.
    for part in ("texture", "response", "variability"):
        model = model.with_terms(part, None)
    model = model.with_terms("envelope", terms, np.ones(len(regions)))
    return model.with_components(sky.without(crowd))


def propose_texture(fit: Fit) -> Proposal | None:
    """Propose the contrast of texture that the residuals show, which may be none."""
    if not (regions := _regions(fit.model)):
        return None
    if (terms := fit.model.design.terms.get("texture")) is None:
        knots = sum((region.knots for region in regions[1:]), regions[0].knots)
        terms = Terms(_columns(fit, knots), np.empty(0))
    return propose_terms(fit, "texture", terms, _CONTRASTS)


def fitted_regions(model: Model) -> list[tuple[Components, Integers]]:
    """Return the Gaussians of each region, and the coefficient that multiplies each of them."""
    envelopes, knots = (np.flatnonzero(model.in_parts(part)) for part in ("envelope", "texture"))
    fitted: list[tuple[Components, Integers]] = []
    for region, own in zip(_regions(model), envelopes, strict=True):
        texture, knots = knots[: len(region.knots)], knots[len(region.knots) :]
        gaussians = region.envelope + region.knots[np.arange(len(texture))]
        fitted.append((gaussians, np.append(np.full(len(region.envelope), own), texture)))
    return fitted


def all_gaussians(model: Model) -> Components:
    """Return all extended emission of the model: its clouds and its regions."""
    gaussians = model.components[~model.components.is_point]
    for each, parameters in fitted_regions(model):
        gaussians += replace(each, flux=each.flux * model.coefficients[parameters, None])
    return gaussians


def profiles_at(clouds: Components, directions: Floats) -> Floats:
    """Return the share of each cloud's flux per steradian, shape (directions, clouds)."""
    radius = separation(directions[:, None], clouds.directions) / clouds.width
    return np.exp(-0.5 * radius**2) / (2 * np.pi * clouds.width**2)


def _regions(model: Model) -> list[Region]:
    terms = model.design.terms.get("envelope")
    return [] if terms is None else terms.details["regions"]


def _columns(fit: Fit, gaussians: Components) -> sparse.csr_array:
    """Return the counts of each Gaussian, shape (rows, Gaussians)."""
    pinned = replace(gaussians, pinned=np.ones(len(gaussians), bool))
    probe = Fit.of(fit.data, fit.model.with_components(pinned))
    owner = np.repeat(np.arange(len(gaussians)), fit.data.groups)
    spectra = (gaussians.flux.ravel(), (probe.flux_index.ravel(), owner))
    return probe.sparse_jacobian() @ sparse.csr_array(spectra, (probe.size, len(gaussians)))
