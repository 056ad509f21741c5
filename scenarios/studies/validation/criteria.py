"""What is promised of the source list and the image, and whether the samples bear it out."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from astropy.table import QTable
from scipy import special

from scenarios.studies import estimates
from scenarios.studies.estimates import Estimate
from scenarios.studies.validation.experiments import PLANE_FIELDS, Samples
from scenarios.studies.validation.sample import Sample
from scenarios.studies.validation.shapes import SHAPES
from telescope_sim.arrays import Booleans, Floats

PASS, UNPROVEN, FAIL, NO_LIMIT = "pass", "unproven", "fail", "-"
_FAR = 4  # An entry that is off by more of its own errors is overconfident.
# Honest errors are that far off by chance: in flux, and at most as often in place.
_FAR_BY_CHANCE = round(2 * special.erfc(_FAR / np.sqrt(2)), 5)


class Criterion(NamedTuple):
    """A statistic and the range that it must lie in."""

    text: str
    measure: Callable[[Sample], Estimate]
    least: float = -np.inf
    most: float = np.inf

    def verdict(self, estimate: Estimate) -> str:
        """Return `PASS` if the whole interval is in range, and `FAIL` if all of it is out."""
        if self.limit == NO_LIMIT:
            return NO_LIMIT
        if self.least <= estimate.low and estimate.high <= self.most:
            return PASS
        return FAIL if estimate.high < self.least or estimate.low > self.most else UNPROVEN

    @property
    def limit(self) -> str:
        if not np.isfinite([self.least, self.most]).any():
            return NO_LIMIT
        if np.isfinite([self.least, self.most]).all():
            return f"{self.least:g} to {self.most:g}"
        return f"at least {self.least:g}" if np.isfinite(self.least) else f"at most {self.most:g}"


def _resolved(sample: Sample) -> Estimate:
    return sample.share(sample.trials["MISSED"] == 0)


def _cloud_flux(sample: Sample) -> Estimate:
    return sample.share(np.abs(sample.trials["CLOUD_ERROR"]) <= 0.1)


def _cloud_shape(sample: Sample) -> Estimate:
    return sample.share(sample.trials["CLOUD_CORRELATION"] > 0.9)


def _point_flux(sample: Sample) -> Estimate:
    return sample.share(np.abs(sample.sources["FLUX"] / sample.sources["TRUE_FLUX"] - 1) <= 0.15)


def _whole(sample: Sample) -> Estimate:
    return sample.share(sample.trials["EXTENDED_SOURCES"] == 1)


def _smoothed_shape(sample: Sample) -> Estimate:
    # The limit is above the 0.9 that a filled disk reaches with a ring of its size.
    return sample.share(sample.trials["SMOOTHED_CORRELATION"] > 0.95)


def _pulls_on_emission(sample: Sample) -> Estimate:
    scenes = sample.trials["SCENE"][sample.trials["ON_EMISSION"] > 0]
    points = sample.sources[np.isin(sample.sources["SCENE"], scenes)]
    pulls = (points["FLUX"] - points["TRUE_FLUX"]) / points["FLUX_ERR"]
    return estimates.rms(pulls, sample.confidence)


def _blamed(sample: Sample) -> Estimate:
    return sample.share(sample.trials["RESPONSE_BLAMED"] > 0)


def _kept(sources: QTable) -> Floats:
    """Return the share of each source's flux that the image holds within the aperture."""
    return sources["IMAGE_FLUX"] / sources["TRUE_FLUX"]


def _faint_kept(sample: Sample) -> Estimate:
    return estimates.mean(_kept(sample.unlisted), sample.confidence)


def _blank_kept(sample: Sample) -> Estimate:
    """Return what `_faint_kept` would be from the noise of the image alone."""
    per_flux = estimates.mean(1 / sample.unlisted["TRUE_FLUX"]).value
    return estimates.mean(sample.trials["BLANK_FLUX"] * per_flux, sample.confidence)


def _bright_kept(sample: Sample) -> Estimate:
    return sample.share(np.abs(_kept(sample.bright) - 1) <= 0.03)


def _is_far_off(listed: QTable) -> Booleans:
    in_flux = np.abs(listed["FLUX"] - listed["TRUE_FLUX"]) <= _FAR * listed["FLUX_ERR"]
    return ~(in_flux & (listed["OFFSET"] <= _FAR * listed["POS_ERR"]))


def _clear_found(sample: Sample) -> Estimate:
    return sample.share_of(sample.clear, np.isfinite(sample.clear["FLUX"]))


def _false_entries(sample: Sample) -> Estimate:
    return sample.share_of_entries(sample.entries - sample.in_each_scene(sample.listed))


def _overconfident(sample: Sample) -> Estimate:
    return sample.share_of_entries(sample.in_each_scene(sample.listed, _is_far_off(sample.listed)))


def _flux_covered(sample: Sample) -> Estimate:
    listed = sample.listed
    covered = np.abs(listed["FLUX"] - listed["TRUE_FLUX"]) <= listed["FLUX_ERR"]
    return sample.share_of_entries(sample.in_each_scene(listed, covered))


def _unflagged_far_off(sample: Sample) -> Estimate:
    unflagged = sample.listed[sample.listed["FLAGGED"] == 0]
    return sample.share_of(unflagged, _is_far_off(unflagged))


def _event_found(sample: Sample) -> Estimate:
    return sample.share(sample.trials["EVENT_OFFSET"] <= 3)


def _either_found(sample: Sample) -> Estimate:
    """Return the same for bursts and transients together, as far as they were run."""
    trials = sample.samples.trials
    offsets = trials["EVENT_OFFSET"][np.isin(trials["EXPERIMENT"], ["burst", "transient"])]
    return sample.share(offsets <= 3)


def _event_covered(sample: Sample) -> Estimate:
    return sample.share(sample.trials["EVENT_OFFSET"] <= 1)


def _fluence_pulls(sample: Sample) -> Estimate:
    pulls = sample.trials["EVENT_PULL"]
    return sample.share(np.abs(pulls[np.isfinite(pulls)]) <= 3)


def _false_event(sample: Sample) -> Estimate:
    return sample.share(sample.trials["FALSE_EVENTS"] > 0)


def _worst_photometry(sample: Sample) -> Estimate:
    """Return the largest of the sources' rms errors over their bounds. All trials have one sky."""
    sources = sample.sources
    # A source that the photometry leaves out is wrong by all of its flux.
    errors = np.nan_to_num(sources["PHOTOMETRY_FLUX"]) - sources["TRUE_FLUX"]
    ratios = np.reshape(errors / sources["FORECAST_PHOTOMETRY_ERR"], (len(sample.trials), -1)).T
    # Any of the sources could be the worst by chance, so they share the chance of a wrong interval.
    confidence = 1 - (1 - sample.confidence) / len(ratios)
    value, low, high = np.max([estimates.rms(each, confidence)[:3] for each in ratios], axis=0)
    return Estimate(value, low, high, len(sample.trials))


_FALSE = Criterion("trials with a false source", Sample.false, most=0.03)
_NO_EVENT = Criterion("trials with a false event", _false_event, most=0.02)
_FOUND = Criterion("found, above 8 sigma", Sample.found, least=0.99)
_AT_THE_BOUND = (
    Criterion("rms position error / bound", Sample.position_error, most=1.15),
    Criterion("rms flux error / bound", Sample.flux_error, most=1.15),
)
# These skies have no unlisted neighbours, so it is the errors without confusion that must be exact.
_VALID = (
    *_AT_THE_BOUND,
    Criterion("truth within POS_ERR_STAT", lambda s: s.coverage("POS_ERR_STAT"), 0.64, 0.72),
    Criterion("rms of flux pulls by FLUX_ERR_STAT", lambda s: s.pulls("FLUX_ERR_STAT"), 0.9, 1.1),
    _FOUND,
    _FALSE,
)
_AS_IF_STEADY = (
    Criterion("position error / steady", lambda s: s.over_steady(Sample.position_error), most=1.2),
    Criterion("flux error / steady", lambda s: s.over_steady(Sample.flux_error), most=1.2),
    _FOUND,
    _FALSE,
)
_BLAMED = Criterion("trials that blame the response", _blamed)
_STAYS_WHOLE = (
    Criterion("listed as one extended source", _whole, least=0.95),
    Criterion("diffuse flux within 10%", _cloud_flux, least=0.95),
    Criterion("smoothed correlation above 0.95", _smoothed_shape, least=0.95),
    Criterion("point found", _resolved, least=0.95),
    Criterion("rms of flux pulls", Sample.pulls, most=1.2),
    Criterion("rms of flux pulls on the emission", _pulls_on_emission, most=1.2),
    # Wide errors would meet those two limits, so the accuracy itself is shown.
    Criterion("point's flux within 15%", _point_flux),
    # The response is perfect; but a right model is called a poor fit in one trial of a thousand.
    _BLAMED._replace(most=0.01),
    _FALSE._replace(most=0.05),
)
_HONEST = (
    Criterion("found, above 15 sigma", _clear_found, least=0.97),
    Criterion("false entries", _false_entries, most=0.015),
    Criterion("entries off by over 4 errors", _overconfident, most=0.03),
    # Errors that are merely wide would meet the other limits, but cover too often.
    Criterion("entries with the truth within FLUX_ERR", _flux_covered, 0.6, 0.85),
)
_EVENT_FOUND = Criterion("listed at its time, within 3 POS_ERR", _event_found, least=0.95)
_EVENT_MEASURED = (
    # Errors that are merely wide would hold the truth too often.
    Criterion("within POS_ERR", _event_covered),
    Criterion("fluence within 3 errors", _fluence_pulls, least=0.95),
    Criterion("trials with a further event", _false_event),
    Criterion("rms of the steady sources' flux pulls", Sample.pulls, most=1.2),
    Criterion(_FALSE.text, _FALSE.measure),
)
_WIDENING = (
    Criterion("FLUX_ERR / FLUX_ERR_STAT", lambda s: s.widening("FLUX_ERR")),
    Criterion("POS_ERR / POS_ERR_STAT", lambda s: s.widening("POS_ERR")),
)
CRITERIA = {
    # These fields are as dense as the crowded ones, and no list can know that they hold no pairs.
    "isolated": (*_VALID, *_WIDENING),
    "sparse": tuple(each._replace(most=1.3) for each in _WIDENING),
    # Two sources that the counts cannot separate are listed as one. The cost of that is shown here;
    # the fields on the plane hold the errors to their limits.
    "crowded": (
        *(Criterion(each.text, each.measure) for each in _AT_THE_BOUND),
        Criterion("truth within POS_ERR", Sample.coverage),
        Criterion("rms of flux pulls", Sample.pulls),
        _FOUND,
        _FALSE,
    ),
    "blank": (_FALSE._replace(most=0.02), _NO_EVENT),
    "pair": (Criterion("resolved", _resolved, least=0.95), _FALSE),
    "steady": (_FOUND, _FALSE),
    "step": (*_AS_IF_STEADY, _NO_EVENT),
    "flare": (*_AS_IF_STEADY, _NO_EVENT),
    "wave": (_FOUND, _FALSE),
    "few-counts": _VALID,
    "outside": _VALID,
    "response": (_FALSE, _FOUND, _BLAMED),
    "cloud": (
        Criterion("cloud's flux within 10%", _cloud_flux, least=0.95),
        Criterion("correlation with the cloud above 0.9", _cloud_shape, least=0.95),
        Criterion("point's flux within 15%", _point_flux, least=0.95),
        _FALSE,
    ),
    **dict.fromkeys(SHAPES, _STAYS_WHOLE),
    "image": (
        Criterion("flux kept of unlisted sources", _faint_kept, least=0.4),
        Criterion("the same at blank places", _blank_kept),
        Criterion("bright sources' flux within 3%", _bright_kept, least=0.95),
        _FALSE,
    ),
    **dict.fromkeys(PLANE_FIELDS, (*_HONEST, _NO_EVENT)),
    "burst": (_EVENT_FOUND, *_EVENT_MEASURED),
    # A faint transient beside a bright source cannot be told from a change of that source.
    "transient": (
        Criterion(_EVENT_FOUND.text, _event_found),
        Criterion("the same with the bursts", _either_found, least=0.95),
        *_EVENT_MEASURED,
    ),
    "no-event": (_NO_EVENT,),
    "galactic-center": (
        Criterion(
            "unflagged entries off by over 4 errors", _unflagged_far_off, most=_FAR_BY_CHANCE
        ),
        # An entry that is far from every source is off by no known amount, and counts here.
        _FALSE,
    ),
    "galactic-center-catalog": (
        Criterion("worst rms flux error / bound at known places", _worst_photometry, most=1.2),
    ),
}


def judge(samples: Samples, confidence: float = estimates.CONFIDENCE) -> QTable:
    """Return a row for each criterion of the experiments that were run.

    EXPERIMENT, CRITERION, LIMIT, VALUE, LOW, HIGH, SAMPLES and VERDICT.
    """
    names = ("EXPERIMENT", "CRITERION", "LIMIT", "VALUE", "LOW", "HIGH", "SAMPLES", "VERDICT")
    return QTable(rows=list(_rows(samples, confidence)) or None, names=names)


def _rows(samples: Samples, confidence: float) -> Iterator[tuple[object, ...]]:
    for experiment in dict.fromkeys(samples.trials["EXPERIMENT"]):
        sample = Sample(samples, experiment, confidence)
        for criterion in CRITERIA[experiment]:
            estimate = criterion.measure(sample)
            yield (
                experiment,
                criterion.text,
                criterion.limit,
                *estimate,
                criterion.verdict(estimate),
            )
