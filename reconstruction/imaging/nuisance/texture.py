"""Extended emission of any shape: a random texture on top of the model's Gaussian clouds.

The texture is a lattice of small Gaussians. The prior standard deviation of each is one factor,
the contrast, times the clouds' flux at its place.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import Components, Model, Terms
from reconstruction.imaging.nuisance.evidence import Proposal, propose_terms
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import normalized, separation

_CONTRASTS = np.geomspace(0.03, 5, 16)
_MOST_KNOTS = 300
# The lattice reaches this many standard deviations of a cloud, with knots so many beams apart.
_REACH, _SPACING = 2.8, 0.6
_KNOT_WIDTH = 0.6


def propose_texture(fit: Fit) -> Proposal | None:
    """Propose the contrast of texture that the residuals show, which may be none."""
    sky = fit.components
    clouds = sky[~sky.is_point & (sky.total_flux > 0)]
    if not len(clouds):
        return None
    knots = _knots(clouds, fit.data.beam)
    empty = replace(fit.model, components=knots)
    probe = Fit.of(fit.data, empty)
    knot = np.repeat(np.arange(len(knots)), fit.data.groups)
    spectra = sparse.csr_array(
        (knots.flux.ravel(), (probe.flux_index.ravel(), knot)), (probe.size, len(knots))
    )
    shape = Terms(
        (probe.sparse_jacobian() @ spectra).tocsr(), np.empty(0), details={"knots": knots}
    )
    return propose_terms(fit, "texture", shape, _CONTRASTS)


def _texture_knots(model: Model) -> Components:
    """Return the model's texture as Gaussians, each with its flux per unit coefficient."""
    terms = model.design.terms.get("texture")
    knots = None if terms is None else terms.details["knots"]
    return knots if isinstance(knots, Components) else model.components[[]]


def extended_components(model: Model) -> Components:
    """Return all Gaussians of the model: its clouds and its texture."""
    knots, sky = _texture_knots(model), model.components
    flux = knots.flux * model.coefficients[model.in_parts("texture"), None]
    return sky[~sky.is_point] + replace(knots, flux=flux)


def texture_share(model: Model, cloud: int) -> Floats:
    """Return the flux, shape (knots, groups), that each coefficient adds to one of the clouds."""
    knots, sky = _texture_knots(model), model.components
    clouds = np.flatnonzero(~sky.is_point)
    intensity = profiles_at(sky[clouds], knots.directions) * sky.total_flux[clouds].clip(0)
    total = np.maximum(intensity.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    return knots.flux * intensity[:, clouds == cloud] / total


def profiles_at(clouds: Components, directions: Floats) -> Floats:
    """Return the share of each cloud's flux per steradian, shape (directions, clouds)."""
    radius = separation(directions[:, None], clouds.directions) / clouds.width
    return np.exp(-0.5 * radius**2) / (2 * np.pi * clouds.width**2)


def _knots(clouds: Components, beam: float) -> Components:
    """Return a lattice over the clouds; the widest clouds get a wider spacing."""
    lattices = clouds[[]]
    share = np.sqrt(np.pi / _MOST_KNOTS) * _REACH * np.sqrt((clouds.width**2).sum())
    for i in np.argsort(clouds.width):
        spacing = max(_SPACING * beam, min(share, clouds.width[i] / 2))
        steps = np.arange(-40, 41) * spacing
        offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        offsets = offsets[np.hypot(*offsets.T) < _REACH * clouds.width[i] + spacing]
        places = normalized(clouds.directions[i] + offsets @ clouds.tangents[:, i])
        gaps = separation(places[:, None], lattices.directions).min(axis=1, initial=np.inf)
        places = places[gaps > 0.7 * spacing]
        flux = profiles_at(clouds, places) @ np.maximum(clouds.flux, 0) * spacing**2
        dark = Components.dark(places, flux.shape[1], _KNOT_WIDTH * spacing, pinned=True)
        lattices += replace(dark, flux=flux)
    return lattices
