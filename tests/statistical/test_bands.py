"""More bands neither hide a source of the assumed spectrum, nor give more false ones."""

from itertools import pairwise

import numpy as np
import pytest

from reconstruction import Imager
from scenarios import Scenario, forecast
from scenarios.studies.estimates import proportion
from tests.statistical.plan import CONFIDENCE, SEED

TRIALS = 300


def scenario(bands, flux, index=2.1):
    """Return a raster of one source, with the Crab's index unless another is given."""
    edges, center = np.geomspace(20, 200, bands + 1), {"glon": 0, "glat": 0}
    slats = {"area": "500 cm2", "fwhm": ["4 deg", "1 deg"], "background": "0.05 1/(cm2 s)"}
    source = {"name": "s", "position": {"glon": 0.3, "glat": 0.2}, "flux": f"{flux} 1/(cm2 s)"}
    raster = {"center": center, "size": "4 deg", "step": "1 deg", "duration": "5 h", "rolls": 2}
    return Scenario(
        {
            "instrument": {
                "band": [
                    {"name": f"b{n}", "energy": [f"{low} keV", f"{high} keV"]}
                    for n, (low, high) in enumerate(pairwise(edges))
                ],
                "detector": [
                    slats | {"name": f"at {angle}", "orientation": f"{angle} deg"}
                    for angle in (0, 60, 120)
                ],
            },
            "schedule": {"kind": "raster", **raster},
            "sky": {
                "cosmic_background": False,
                "source": [source | {"spectrum": {"kind": "power-law", "index": index}}],
            },
        }
    )


def share_listing(scenario, trials=TRIALS):
    """Return the share of trials that list a source."""
    simulation = scenario.simulation()
    imager = Imager(simulation.draw(0), method="model")
    seeds = np.random.SeedSequence(SEED).spawn(trials)
    lists = [imager.reconstruct(simulation.draw(each)).sources for each in seeds]
    return proportion([len(each) > 0 for each in lists], CONFIDENCE)


def test_the_flux_that_is_found_does_not_rise_with_the_bands():
    fluxes = [forecast(scenario(bands, 1e-4)).flux_50.value for bands in (2, 4, 16)]
    assert fluxes == sorted(fluxes, reverse=True)
    # A forecast may be off by 15% in significance.
    assert share_listing(scenario(16, 1.15 * fluxes[-1])).high > 0.5
    assert share_listing(scenario(16, 0.85 * fluxes[-1]), TRIALS // 3).low < 0.5


@pytest.mark.parametrize("bands", [2, 16])
def test_the_two_spectra_together_keep_the_false_alarm_probability(bands):
    assert share_listing(scenario(bands, 1e-12)).low <= 0.01


def test_a_source_of_another_spectrum_is_still_found():
    flux = 1e-3 * 8 / forecast(scenario(8, 1e-3, index=-1)).sources["SIGNIFICANCE"][0]
    assert share_listing(scenario(8, flux, index=-1), TRIALS // 6).high > 0.95
