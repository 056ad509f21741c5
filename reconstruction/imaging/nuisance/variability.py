"""Light curves of bright sources, whose changes would otherwise be read as other sources."""

import numpy as np
from scipy import sparse

from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import Terms
from reconstruction.imaging.nuisance.evidence import Proposal
from reconstruction.imaging.nuisance.trends import find_trend
from telescope_sim.arrays import Integers

# Sources below this squared signal-to-noise ratio cannot vary enough to matter.
_LEAST_BRIGHTNESS = 10.0**2
_MOST_SOURCES = 30


def propose_variability(fit: Fit, temperature: float) -> Proposal | None:
    """Propose a light curve for each bright source whose residuals show one."""
    departure = fit.residuals
    if present := "variability" in fit.model.design.terms:
        departure = departure + fit.model.counts_of("variability")
    parts, variable, penalty = [], [], 0.0
    for i in np.argsort(-fit.brightness)[:_MOST_SOURCES]:
        if fit.brightness[i] < _LEAST_BRIGHTNESS * temperature:
            break
        counts = fit.counts_of(np.array([i]))
        if (trend := find_trend(fit, departure, counts, temperature, common=False)) is None:
            continue
        # With its mean taken out, the curve leaves the source's flux as the mean over the counts.
        means = trend.columns.sum(axis=0) / counts.sum()
        columns = trend.columns - sparse.csr_array(counts[:, None]) @ sparse.csr_array(means[None])
        parts.append(Terms(columns, trend.curve.precision, trend.curve.cost))
        departure, penalty = departure - counts * trend.values, penalty + trend.penalty
        departure -= counts * (fit.weights * counts @ departure) / (fit.weights @ counts**2)
        variable.append(i)
    if not parts and not present:
        return None
    misfit = fit.weights @ departure**2 - fit.chi_squared
    expected = fit.objective + misfit + penalty - fit.model.penalty_of("variability")
    terms = Terms.joined(parts, directions=fit.components.directions[variable])
    return Proposal(fit.model.with_terms("variability", terms), float(expected))


def variable_sources(fit: Fit) -> Integers:
    """Return the components that have light curves."""
    terms = fit.model.design.terms.get("variability")
    if terms is None or not len(fit.components):
        return np.empty(0, int)
    return np.unique((terms.details["directions"] @ fit.components.directions.T).argmax(axis=1))
