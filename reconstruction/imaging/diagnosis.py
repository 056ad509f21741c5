"""How good a fit is, and the likely cause if it is poor."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from reconstruction.imaging.likelihood.data import Scatter
from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.nuisance.background import propose_variation
from reconstruction.imaging.nuisance.response_errors import fitted_error
from reconstruction.imaging.nuisance.variability import variable_sources
from reconstruction.imaging.search.search import Outcome

#: A fit is poor if a right model would give residuals as large less often than this.
POOR_FIT = 1e-3


def fit_quality(outcome: Outcome) -> dict[str, Any]:
    """Return the figures of the fit. They compare the residuals with the stated errors alone."""
    fit, terms = outcome.fit, outcome.fit.model.design.terms
    chi_squared = float((fit.residuals**2 / fit.variance).sum())
    probability = _probability(fit, chi_squared)
    return {
        "rows": len(fit.data),
        "degrees_of_freedom": round(fit.freedom, 1),
        "chi_squared": chi_squared,
        "reduced_chi_squared": chi_squared / fit.freedom,
        "probability": probability,
        "good": probability >= POOR_FIT and outcome.converged,
        "likelihood": "poisson" if fit.data.variance is None else "gaussian",
        "background": terms["variation"].details["name"] if "variation" in terms else "steady",
        "systematic_error": terms["response"].details["size"] if "response" in terms else 0.0,
        "response_error": fitted_error(fit),
        "excess_variance": fit.data.scatter.excess,
        "flicker": fit.data.scatter.flicker,
        "jitter_deg": float(np.degrees(fit.data.scatter.jitter)),
        "threshold_sigma": outcome.threshold_sigma,
    }


def _probability(fit: Fit, chi_squared: float) -> float:
    """Return the chance of so large a chi2, whose variance is larger when counts are few."""
    extra = 0.0 if fit.data.variance is not None else float((1 / fit.variance).mean())
    scale = 1 + extra / 2
    return float(special.chdtrc(fit.freedom / scale, chi_squared / scale))


def fit_warnings(
    outcome: Outcome, quality: dict[str, Any], names: list[str], *, steady: bool, estimated: bool
) -> list[str]:
    """Return what a user should know before trusting the results. `names` are the components'."""
    fit, warnings = outcome.fit, []
    if quality["probability"] < POOR_FIT:
        widened = "; the errors have been widened to match" if fit.data.scatter.cost else ""
        warnings.append(
            f"poor fit (chi-squared is {quality['reduced_chi_squared']:.2f} per degree of "
            f"freedom): {_likely_cause(fit, steady)}{widened}"
        )
    if estimated and quality["systematic_error"]:
        warnings.append(
            f"the response seems wrong by about {quality['response_error']:.1%}, which the "
            "errors now include; check the instrument's fwhm and alignment, or calibrate it"
        )
    if len(variable := variable_sources(fit)):
        warnings.append(
            f"variable in time, so that FLUX is a mean: {', '.join(names[i] for i in variable)}; "
            "a catalog and an interval give light curves"
        )
    if not outcome.converged:
        warnings.append(
            "the source search did not converge: the field is too crowded for these data, or the "
            "instrument or attitudes are wrong"
        )
    if not fit.data.counts.any():
        warnings.append("the observation holds no counts")
    return warnings


def _likely_cause(fit: Fit, steady: bool) -> str:
    scatter = fit.data.scatter
    plain = Fit.of(replace(fit.data, scatter=Scatter.none(len(fit.data))), fit.model)
    if steady and propose_variation(plain, 1.0) is not None:
        return "the background varies in time; let it be fitted, with background 'auto'"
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
