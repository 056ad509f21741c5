"""Proof that the validation tests can fail: their own samples, corrupted, must fail them.

Each test names the criterion that must catch the fault, so another's failure cannot stand in.
"""

import numpy as np
import pytest
from scipy import stats

from scenarios.studies.validation.criteria import FAIL, judge
from scenarios.studies.validation.experiments import Samples
from scenarios.studies.validation.sample import Sample
from scenarios.studies.validation.shapes import SHAPES
from tests.statistical.plan import CONFIDENCE, MISS, SCENES

WITH_ERRORS = ["isolated", "few-counts", "outside"]
WITH_POINTS = [*WITH_ERRORS, "crowded", "steady", "step", "flare", "wave", "response"]
_WITHOUT_FALSE = "sparse", "plane-crowded", "galactic-center-catalog", "burst", "no-event"
WITH_FALSE = [name for name in SCENES if name not in _WITHOUT_FALSE]
FALSE = "trials with a false source"
PULLS = "rms of flux pulls by FLUX_ERR_STAT"
OVERCONFIDENT = "entries off by over 4 errors"
COVERED = "entries with the truth within FLUX_ERR"


@pytest.fixture
def own(samples, experiment):
    """A copy of the experiment's samples, with the steady ones that it may be compared with."""
    tables = samples.sources, samples.trials
    return Samples(*(t[np.isin(t["EXPERIMENT"], [experiment, "steady"])] for t in tables), [])


@pytest.fixture
def failed(own, experiment):
    """A function that returns the criteria which the copy now fails."""

    def criteria():
        rows = judge(own, CONFIDENCE)
        return set(
            rows["CRITERION"][(rows["EXPERIMENT"] == experiment) & (rows["VERDICT"] == FAIL)]
        )

    return criteria


def struck(table, experiment):
    """Mark as few scenes as a fault with odds of one in three strikes in all but `MISS` of runs."""
    rows = table["EXPERIMENT"] == experiment
    return rows & (table["SCENE"] < stats.binom.ppf(MISS, table["SCENE"][rows].max() + 1, 1 / 3))


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("experiment", WITH_ERRORS)
def test_flux_errors_halved_or_doubled(own, failed, factor):
    own.sources["FLUX_ERR_STAT"] *= factor
    assert PULLS in failed()


@pytest.mark.parametrize("factor", [1 / 3, 3])
@pytest.mark.parametrize("experiment", WITH_ERRORS)
def test_position_errors_cut_to_a_third_or_tripled(own, failed, factor):
    own.sources["POS_ERR_STAT"] *= factor
    assert "truth within POS_ERR_STAT" in failed()


@pytest.mark.parametrize("experiment", WITH_FALSE)
def test_a_false_source_in_a_third_of_trials(own, failed, experiment):
    own.trials["FALSE_SOURCES"] = struck(own.trials, experiment)
    assert FALSE in failed()


@pytest.mark.parametrize("experiment", ["blank", "step", "flare", "no-event"])
def test_a_false_event_in_a_third_of_trials(own, failed, experiment):
    own.trials["FALSE_EVENTS"] = struck(own.trials, experiment)
    assert "trials with a false event" in failed()


@pytest.mark.parametrize("experiment", ["burst"])
def test_a_lost_burst_in_a_third_of_trials(own, failed, experiment):
    own.trials["EVENT_OFFSET"][struck(own.trials, experiment)] = np.nan
    assert "listed at its time, within 3 POS_ERR" in failed()


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("experiment", WITH_ERRORS)
def test_fluxes_biased_by_twice_their_bound(own, failed, sign):
    own.sources["FLUX"] += 2 * sign * own.sources["FORECAST_FLUX_ERR"]
    assert {PULLS, "rms flux error / bound"} <= failed()


@pytest.mark.parametrize("factor", [0.97, 1.03])
@pytest.mark.parametrize("experiment", ["isolated"])
def test_fluxes_biased_by_three_percent(own, failed, factor):
    own.sources["FLUX"] *= factor
    assert {PULLS, "rms flux error / bound"} <= failed()


@pytest.mark.parametrize("experiment", ["step", "flare"])
def test_errors_that_a_changing_background_doubles(own, failed, experiment):
    sources, rows = own.sources, own.sources["EXPERIMENT"] == experiment
    sources["FLUX"][rows] += (sources["FLUX"] - sources["TRUE_FLUX"])[rows]
    sources["OFFSET"][rows] *= 2
    assert {"flux error / steady", "position error / steady"} <= failed()


@pytest.mark.parametrize("experiment", WITH_POINTS)
def test_a_source_lost_in_a_third_of_trials(own, failed, experiment):
    sources = own.sources
    judged = Sample(own, experiment, CONFIDENCE).sources["TRUE_FLUX"]
    rows = np.flatnonzero(struck(sources, experiment) & np.isin(sources["TRUE_FLUX"], judged))
    # The strongest of each trial is lost, since nothing is promised of those under 8 sigma.
    rows = rows[np.argsort((sources["FORECAST_FLUX_ERR"] / sources["TRUE_FLUX"])[rows])]
    _, first = np.unique(sources["SCENE"][rows], return_index=True)
    sources["FLUX"][rows[first]] = np.nan
    assert "found, above 8 sigma" in failed()


@pytest.mark.parametrize(
    ("experiment", "criterion"), [("pair", "resolved"), *((each, "point found") for each in SHAPES)]
)
def test_a_source_merged_with_its_neighbour_in_a_third_of_trials(
    own, failed, experiment, criterion
):
    own.trials["MISSED"] = struck(own.trials, experiment)
    assert criterion in failed()


@pytest.mark.parametrize("experiment", ["cloud", *SHAPES])
def test_extended_emission_broken_into_points_in_a_third_of_trials(own, failed, experiment):
    trials, broken = own.trials, struck(own.trials, experiment)
    # The other trials are made perfect, so that only the broken ones can fail.
    trials["FALSE_SOURCES"], trials["CLOUD_ERROR"] = 10 * broken, -1.0 * broken
    trials["EXTENDED_SOURCES"] = 1 - broken
    trials["CLOUD_CORRELATION"] = trials["SMOOTHED_CORRELATION"] = 1.0 - broken
    if experiment == "cloud":
        expected = {"cloud's flux within 10%", "correlation with the cloud above 0.9"}
    else:
        expected = {
            "listed as one extended source",
            "diffuse flux within 10%",
            "smoothed correlation above 0.95",
        }
    assert {FALSE, *expected} <= failed()


@pytest.mark.parametrize("experiment", SHAPES)
def test_extended_emission_listed_in_pieces_in_a_third_of_trials(own, failed, experiment):
    own.trials["EXTENDED_SOURCES"] = 1 + struck(own.trials, experiment)
    assert "listed as one extended source" in failed()


@pytest.mark.parametrize("experiment", SHAPES)
def test_a_point_that_takes_three_errors_of_flux_from_the_emission(own, failed, experiment):
    sources, trials = own.sources, own.trials[own.trials["EXPERIMENT"] == experiment]
    on_emission = np.isin(sources["SCENE"], trials["SCENE"][trials["ON_EMISSION"] > 0])
    sources["FLUX"] = sources["TRUE_FLUX"] + 3 * sources["FLUX_ERR"] * on_emission
    assert "rms of flux pulls on the emission" in failed()


@pytest.mark.parametrize("experiment", SHAPES)
def test_a_perfect_response_blamed_in_a_third_of_trials(own, failed, experiment):
    own.trials["RESPONSE_BLAMED"] = struck(own.trials, experiment)
    assert "trials that blame the response" in failed()


@pytest.mark.parametrize("experiment", ["image"])
def test_an_image_of_the_listed_sources_alone(own, failed):
    own.sources["IMAGE_FLUX"] = np.nan_to_num(own.sources["FLUX"])
    assert "flux kept of unlisted sources" in failed()


@pytest.mark.parametrize("factor", [0.95, 1.05])
@pytest.mark.parametrize("experiment", ["image"])
def test_a_flux_bias_in_the_image(own, failed, factor):
    own.sources["IMAGE_FLUX"] *= factor
    assert "bright sources' flux within 3%" in failed()


@pytest.mark.parametrize("error", ["FLUX_ERR", "POS_ERR"])
@pytest.mark.parametrize("experiment", ["sparse"])
def test_errors_widened_by_half_where_nothing_confuses(own, failed, error):
    own.sources[error] = 1.5 * own.sources[f"{error}_STAT"]
    assert f"{error} / {error}_STAT" in failed()


@pytest.mark.parametrize("experiment", ["plane-crowded"])
def test_flux_errors_that_leave_confusion_out(own, failed):
    own.sources["FLUX_ERR"] = own.sources["FLUX_ERR_STAT"]
    assert {OVERCONFIDENT, COVERED} & failed()


@pytest.mark.parametrize("experiment", ["plane-crowded"])
def test_flux_errors_made_safe_by_a_factor_of_ten(own, failed):
    own.sources["FLUX_ERR"] *= 10
    assert COVERED in failed()


@pytest.mark.parametrize("experiment", ["plane-crowded"])
def test_three_false_entries_in_every_field(own, failed):
    own.trials["ENTRIES"] += 3
    assert "false entries" in failed()


@pytest.mark.parametrize("experiment", ["plane-crowded"])
def test_every_other_source_lost(own, failed):
    own.sources["FLUX"][::2] = np.nan
    assert "found, above 15 sigma" in failed()


@pytest.mark.parametrize("experiment", ["galactic-center"])
def test_a_blend_with_no_flag_and_no_confusion_in_its_errors(own, failed):
    own.sources["FLUX_ERR"], own.sources["FLAGGED"] = own.sources["FLUX_ERR_STAT"], 0
    assert "unflagged entries off by over 4 errors" in failed()


@pytest.mark.parametrize("experiment", ["galactic-center-catalog"])
def test_one_known_source_that_takes_three_errors_of_flux_from_another(own, failed):
    faintest = own.sources["TRUE_FLUX"] == own.sources["TRUE_FLUX"].min()
    own.sources["PHOTOMETRY_FLUX"] += 3 * own.sources["FORECAST_PHOTOMETRY_ERR"] * faintest
    assert "worst rms flux error / bound at known places" in failed()
