"""How good a fit is, and the likely cause if it is poor."""

from typing import Any

import numpy as np
from scipy import special

from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.nuisance.background import propose_variation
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
        "excess_variance": outcome.scatter.excess,
        "flicker": outcome.scatter.flicker,
        "threshold_sigma": outcome.threshold_sigma,
    }


def _probability(fit: Fit, chi_squared: float) -> float:
    """Return the chance of so large a chi2, whose variance is larger when counts are few."""
    extra = 0.0 if fit.data.variance is not None else float((1 / fit.variance).mean())
    scale = 1 + extra / 2
    return float(special.chdtrc(fit.freedom / scale, chi_squared / scale))


def fit_warnings(
    outcome: Outcome, quality: dict[str, Any], *, steady: bool, estimated: bool
) -> list[str]:
    """Return what a user should know before trusting the results."""
    warnings = []
    if quality["probability"] < POOR_FIT:
        warnings.append(
            f"poor fit (chi-squared is {quality['reduced_chi_squared']:.2f} per degree of freedom): "
            f"{_likely_cause(outcome, steady)}"
        )
    if estimated and quality["systematic_error"]:
        warnings.append(
            f"the response seems wrong by about {quality['systematic_error']:.1%}, which the errors "
            "now include; check the instrument's fwhm and alignment, or calibrate it"
        )
    if not outcome.converged:
        warnings.append(
            "the source search did not converge: the field is too crowded for these data, or the "
            "instrument or attitudes are wrong"
        )
    if not outcome.fit.data.counts.any():
        warnings.append("the observation holds no counts")
    return warnings


def _likely_cause(outcome: Outcome, steady: bool) -> str:
    fit, scatter = outcome.fit, outcome.scatter
    widened = "; the errors have been widened to match"
    if steady and propose_variation(fit, 1.0) is not None:
        return "the background varies in time; let it be fitted, with background 'auto'"
    if scatter.flicker:
        return (
            f"the counts of the sources scatter by {scatter.flicker:.0%}, as when a source varies, "
            f"the pointing jitters or the response is wrong{widened}"
        )
    if np.median(fit.residuals**2 / fit.variance) < 0.55 and fit.variance.mean() > 10:
        return f"a few rows are far off; look for glitches in the residuals{widened}"
    if scatter.excess > 3:
        return (
            "the model misses much of the signal; check the instrument, the sign and frame of "
            f"ROLL, and that COUNTS are raw counts{widened}"
        )
    return f"all rows scatter more than their counts imply, as in a noisy detector{widened}"
