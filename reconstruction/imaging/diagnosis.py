"""How good a fit is, and the likely cause if it is poor."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from reconstruction.imaging.likelihood.data import Scatter, silent_rows
from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import Model
from reconstruction.imaging.nuisance.background import propose_variation
from reconstruction.imaging.nuisance.flares import flare_like, propose_flare
from reconstruction.imaging.nuisance.response_errors import fitted_error
from reconstruction.imaging.nuisance.variability import variable_sources
from reconstruction.imaging.search.search import Outcome
from telescope_sim.observation import Observation

#: A fit is poor if a right model would give residuals as large less often than this.
POOR_FIT = 1e-3


def fit_quality(outcome: Outcome, *, steady: bool) -> dict[str, Any]:
    """Return the figures of the fit. They compare the residuals with the stated errors alone."""
    fit, terms = outcome.fit, outcome.fit.model.design.terms
    chi_squared = float((fit.residuals**2 / fit.variance).sum())
    probability = _probability(fit, chi_squared)
    unmodelled = steady and _background_varies(fit)
    return {
        "rows": int(np.count_nonzero(fit.data.layout.place >= 0)),
        "rows_after_merging": len(fit.data),
        "degrees_of_freedom": round(fit.freedom, 1),
        "chi_squared": chi_squared,
        "reduced_chi_squared": chi_squared / fit.freedom,
        "probability": probability,
        "good": probability >= POOR_FIT and outcome.converged and not unmodelled,
        "background_varies": unmodelled or "variation" in terms,
        "likelihood": "poisson" if fit.data.variance is None else "gaussian",
        "background": terms["variation"].details["name"] if "variation" in terms else "steady",
        "systematic_error": terms["response"].details["size"] if "response" in terms else 0.0,
        "response_error": fitted_error(fit),
        "excess_variance": fit.data.scatter.excess,
        "flicker": fit.data.scatter.flicker,
        "jitter_deg": float(np.degrees(fit.data.scatter.jitter)),
        "threshold_sigma": outcome.threshold_sigma,
    }


def _unwidened(fit: Fit, model: Model) -> Fit:
    return Fit.of(replace(fit.data, scatter=Scatter.none(len(fit.data))), model)


def _background_varies(fit: Fit) -> bool:
    """Say whether a change of the background shows in the residuals, or poses as a source."""
    plain = _unwidened(fit, fit.model.with_terms("variability", None))
    flares = (propose_flare(plain, counts) for counts in flare_like(plain))
    proposals = [propose_variation(plain, 1.0), *flares]
    # It must beat the model as fitted, whose wider errors may be the better explanation.
    return any(each and each.expected < fit.objective for each in proposals)


def _probability(fit: Fit, chi_squared: float) -> float:
    """Return the chance of so large a chi2, whose variance is larger when counts are few."""
    extra = 0.0 if fit.data.variance is not None else float((1 / fit.variance).mean())
    scale = 1 + extra / 2
    return float(special.chdtrc(fit.freedom / scale, chi_squared / scale))


def fit_warnings(
    outcome: Outcome, quality: dict[str, Any], names: list[str], *, estimated: bool
) -> list[str]:
    """Return what a user should know before trusting the results. `names` are the components'."""
    fit, warnings = outcome.fit, []
    if quality["background_varies"] and quality["background"] == "steady":
        warnings.append(
            "poor fit: the background varies in time but was held steady, so sources may be false; "
            "set the background to 'auto'"
        )
    elif quality["probability"] < POOR_FIT:
        widened = "; the errors have been widened to match" if fit.data.scatter.cost else ""
        warnings.append(
            f"poor fit (chi-squared is {quality['reduced_chi_squared']:.2f} per degree of "
            f"freedom): {_likely_cause(fit)}{widened}"
        )
    if estimated and quality["systematic_error"]:
        warnings.append(
            f"the response seems wrong by about {quality['response_error']:.1%}, and an "
            "error common to all detectors may not show; check the instrument, or calibrate it"
        )
    if len(variable := variable_sources(fit)):
        warnings.append(
            f"variable in time, so that FLUX is a mean: {', '.join(names[i] for i in variable)}; "
            "a catalog and an interval give light curves"
        )
    if len(fit.components) and _has_one_pointing(fit):
        warnings.append(
            "all rows share one pointing, so a source cannot be told from its mirror image across "
            "it; observe at more than one"
        )
    if not outcome.converged:
        warnings.append(
            "the source search did not converge: the field is too crowded for these data, or the "
            "instrument or attitudes are wrong"
        )
    return warnings


def observation_warnings(observation: Observation) -> list[str]:
    """Return what is amiss with the counts themselves."""
    if not observation.counts.any():
        return ["the observation holds no counts"]
    detectors = observation.instrument.detectors
    return [
        f"detector {detectors[i].name!r} holds no counts, at least in one band, and was left out"
        for i in np.unique(observation.detector_index[silent_rows(observation)])
    ]


def _has_one_pointing(fit: Fit) -> bool:
    boresights = fit.data.layout.response.axes[:, 2]
    return bool(np.ptp(boresights, axis=0).max() < fit.data.beam / 20)


def _likely_cause(fit: Fit) -> str:
    scatter = fit.data.scatter
    plain = _unwidened(fit, fit.model)
    if scatter.excess > 3:
        return (
            "the model misses much of the signal; check the instrument, the sign and frame of "
            "ROLL, and that COUNTS are raw counts"
        )
    if scatter.jitter:
        return f"the pointing seems to jitter by {np.degrees(scatter.jitter):.2g} deg"
    if scatter.flicker:
        return (
            f"the counts of the sources scatter by {scatter.flicker:.0%}, as when a source "
            "flickers or the response is wrong"
        )
    # The largest of 200 squared residuals is about 10.
    worst = np.sort(plain.residuals**2 / plain.variance)[-max(len(fit.data) // 200, 1) :]
    if (worst - 10).sum() > 0.6 * (plain.chi_squared - fit.freedom):
        return "a few rows are far off; look for glitches in the residuals"
    return "all rows scatter more than their counts imply, as in a noisy detector"
