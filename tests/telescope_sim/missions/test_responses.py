"""The detectors' response matrices, as other programs and our own reader use them."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

import telescope_sim as sim

BANDS = sim.Band("soft", [20, 60] * u.keV), sim.Band("hard", [80, 250] * u.keV)
IDEAL = sim.Detector("ideal", "100 cm2", [1, 1] * u.deg)
CZT = replace(
    IDEAL,
    name="CZT",
    crystal=sim.Layer("CZT", "2 mm"),
    resolution=sim.EnergyResolution("3 keV", "60 keV"),
    threshold="25 keV",
)


@pytest.mark.parametrize("detector", [IDEAL, CZT], ids=lambda each: each.name)
def test_the_matrix_gives_the_counts_of_the_simulation(detector, tmp_path):
    instrument = sim.Instrument(detector, bands=BANDS)
    (file,) = sim.write_responses(instrument, tmp_path)
    response = sim.SpectralResponse.read(file)
    measured = sim.Instrument(replace(IDEAL, spectral_response=response), bands=BANDS)
    for spectrum in (sim.PowerLaw(2.1), sim.BlackBody("30 keV")):
        ours, theirs = (
            [e.count_rate(spectrum) for e in i.channels] for i in (instrument, measured)
        )
        np.testing.assert_allclose(theirs, ours, rtol=5e-3)
    # A smooth spectrum fills the channels smoothly, whatever the resolution.
    density = (
        response.area.value @ np.diff(response.energy.value) / np.diff(response.channels.value)
    )
    assert np.abs(np.diff(np.log(density[100:]))).max() < 0.02
    assert (file.name, len(density) > 400) == (f"{detector.name}.rsp", True)


def test_a_matrix_needs_bands_and_its_file_a_safe_name(tmp_path):
    with pytest.raises(sim.InputError, match=r"give the instrument a \[\[band"):
        sim.write_responses(sim.Instrument(IDEAL), tmp_path)
    odd = sim.Instrument([replace(IDEAL, name=name) for name in ("../é", "a/b")], bands=BANDS)
    assert [each.parent for each in sim.write_responses(odd, tmp_path)] == [tmp_path] * 2
    with pytest.raises(Exception, match="overwrite"):
        sim.write_responses(odd, tmp_path)


def test_sherpa_fakes_the_counts_that_are_expected_and_fits_them(tmp_path):
    with np.errstate():  # Importing it would silence NumPy's warnings for all later tests.
        ui = pytest.importorskip("sherpa.astro.ui")
    instrument = sim.Instrument(CZT, bands=sim.Band("all", [30, 250] * u.keV))
    (file,) = sim.write_responses(instrument, tmp_path)
    ui.clean()
    ui.set_rng(np.random.default_rng(0))
    ui.set_source("powlaw1d.crab")
    crab = ui.get_model_component("crab")
    crab.gamma, crab.ampl = 2.1, 9.7
    ui.fake_pha(1, arf=None, rmf=str(file), exposure=1e5)
    expected = 1e5 * 9.7 * instrument.channels[0].count_rate(sim.PowerLaw(2.1))
    assert ui.get_data().counts.sum() == pytest.approx(expected, abs=4 * np.sqrt(expected))
    crab.gamma = 1.5
    ui.set_stat("cstat")
    ui.fit()
    ui.covar()
    fitted = ui.get_covar_results()
    assert fitted.parvals[0] == pytest.approx(2.1, abs=4 * fitted.parmaxes[0])
    assert stats.chi2.sf(ui.get_fit_results().statval, ui.get_fit_results().dof) > 1e-4
    ui.clean()
