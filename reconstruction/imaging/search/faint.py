"""Sources too faint to list, which would still bias the listed ones if they were ignored."""

from dataclasses import replace

from reconstruction.imaging.likelihood.fit import FINAL_TOLERANCE, Fit, refine
from reconstruction.imaging.search.prices import Prices
from reconstruction.imaging.search.scanner import Scan
from reconstruction.imaging.search.selection import choose_candidates
from telescope_sim.modulation.geometry import separation

#: Peaks from this share of the threshold are fitted. About one field in two has one from noise,
#: which costs the others almost nothing.
FAINT_SHARE = 0.5
# A peak within this many beams of a source would take much of its flux and accuracy if false.
_CLEARANCE = 0.9


def with_faint_sources(fit: Fit, scan: Scan, prices: Prices) -> Fit:
    """Return the fit with the peaks of its residuals as further components, at fixed places."""
    apart = separation(scan.peaks.directions[:, None], fit.components.directions)
    clear = scan.peaks.is_point & (apart > _CLEARANCE * fit.data.beam).all(axis=1)
    scan = scan._replace(peaks=scan.peaks[clear], ratios=scan.ratios[clear])
    faint = choose_candidates(fit, scan, prices, FAINT_SHARE).components
    if not len(faint) or not len(fit.components):
        return fit
    faint = replace(faint, pinned=~faint.pinned)
    return refine(
        fit.data, fit.model.with_components(fit.components + faint), tolerance=FINAL_TOLERANCE
    )
