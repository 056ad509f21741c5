"""Event lists: their statistics, their files, and the spectra that come back from them."""

import tracemalloc
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from scipy import stats

import telescope_sim as sim
from reconstruction import reconstruct
from telescope_sim.values import PHOTON_FLUX

HERE = SkyCoord(83.6, 22.0, unit="deg")
NAI = sim.Detector(
    "A",
    "300 cm2",
    ["4 deg", "1 deg"],
    background={"energy": [10, 200] * u.keV, "rate": ["4e-3 1/(cm2 s keV)", "2e-4 1/(cm2 s keV)"]},
    crystal=sim.Layer("NaI", "3.5 mm"),
    resolution=sim.EnergyResolution("9 keV", "60 keV"),
    dead_time="200 us",
)
BANDS = sim.Band("soft", [20, 50] * u.keV), sim.Band("hard", [50, 150] * u.keV)
PAIR = sim.Instrument(
    [NAI, replace(NAI, name="Ä", orientation=90 * u.deg, threshold="30 keV")], bands=BANDS
)
RASTER = sim.Schedule.raster(HERE, size="3 deg", step="1 deg", rolls=2, duration="1000 s")
SPECTRUM = sim.CutoffPowerLaw(0.5, "40 keV")
SKY = sim.Sky([sim.PointSource("s", HERE, 2 * PHOTON_FLUX, spectrum=SPECTRUM)])


def staring(seconds, rows=1):
    time = np.arange(rows) * seconds / rows * u.s
    pointing = SkyCoord([HERE] * rows)
    return sim.Schedule(time, np.full(rows, seconds / rows) * u.s, pointing, np.zeros(rows) * u.deg)


def events_of(simulation, path):
    simulation.write_events(path / "events.fits", seed=1)
    return fits.getdata(path / "events.fits", "EVENTS")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The simulation, its events as counted in the exposures, and as imported from the file."""
    folder, simulation = tmp_path_factory.mktemp("events"), sim.Simulation(PAIR, RASTER, SKY)
    binned = simulation.write_events(folder / "events.fits", seed=1)
    binned.write_ogip(folder)
    imported = sim.Observation.read_ogip(folder / "events.fits", folder / "attitude.fits")
    return simulation, binned, imported, folder


def test_the_events_have_the_expected_counts_and_come_back_in_their_exposures(exported):
    simulation, binned, imported, _ = exported
    chi2 = np.sum((binned.counts - simulation.expected) ** 2 / simulation.expected)
    assert 1e-4 < stats.chi2.sf(chi2, len(binned)) < 1 - 1e-4
    assert np.array_equal(imported.counts, binned.counts)
    np.testing.assert_allclose(imported.response.weight, binned.response.weight, rtol=1e-6)
    np.testing.assert_allclose(imported.schedule.axes, binned.schedule.axes, atol=1e-8)


def test_a_scan_through_gaps_comes_back_in_its_exposures(tmp_path):
    scan = sim.Schedule.scan(
        HERE, size="3 deg", speed="0.1 deg/s", spacing="1 deg", bin_time="0.7 s"
    )
    scan = scan.select(np.arange(len(scan)) % 50 > 4)
    binned = sim.Simulation(sim.Instrument.load("li-wu"), scan, SKY).write_events(
        tmp_path / "e.fits", 1
    )
    binned.write_ogip(tmp_path)
    imported = sim.Observation.read_ogip(tmp_path / "e.fits", tmp_path / "attitude.fits")
    assert np.array_equal(imported.counts, binned.counts)
    assert imported.fine_counts is None


def test_each_event_leaves_its_detector_dead_and_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr("telescope_sim.events._BATCH", 500)  # The dead time must span batches too.
    slow = sim.Detector(
        "A", "1000 cm2", [1, 1] * u.deg, background=1 * PHOTON_FLUX, dead_time="1 ms"
    )
    instrument = sim.Instrument([slow, replace(slow, name="B")])
    events = events_of(sim.Simulation(instrument, staring(30, rows=7), sim.Sky()), tmp_path)
    assert 0 <= np.diff(events["TIME"]).min() < 1e-5
    for name in "AB":
        waits = np.diff(events["TIME"][events["DETECTOR"] == name])
        assert stats.kstest(waits, stats.expon(1e-3, 1e-3).cdf).pvalue > 1e-4
        assert waits.min() > 1e-3 - 1e-12


@pytest.mark.parametrize("period", [0.033, 20])
def test_the_times_follow_a_light_curve_within_one_exposure(period, tmp_path):
    wave = sim.Wave(period=period * u.s, amplitude=0.5)
    sky = sim.Sky([sim.PointSource("pulsar", HERE, 1 * PHOTON_FLUX, variability=wave)])
    instrument = sim.Instrument(sim.Detector("A", "300 cm2", [1, 1] * u.deg))
    time = events_of(sim.Simulation(instrument, staring(100), sky), tmp_path)["TIME"]
    edges = np.linspace(0, period, 11)
    expected = wave.mean(edges[:-1], edges[1:]) * len(time) / 10
    assert stats.chisquare(np.histogram(time % period, edges)[0], expected).pvalue > 1e-4


def test_the_channels_follow_the_written_response_and_the_background(tmp_path):
    instrument = sim.Instrument(replace(NAI, dead_time=0), bands=BANDS)
    line = sim.TabulatedSpectrum([79, 80, 81] * u.keV, [0, 1, 0])
    sky = sim.Sky([sim.PointSource("line", HERE, 0.3 * PHOTON_FLUX, spectrum=line)])
    events = events_of(sim.Simulation(instrument, staring(1000), sky), tmp_path)
    response = sim.SpectralResponse.read(*sim.write_responses(instrument, tmp_path))
    edges, photons = response.channels.value, line.photons(response.energy.value)
    np.testing.assert_allclose(
        fits.getdata(tmp_path / "events.fits", "EBOUNDS")["E_MIN"], edges[:-1]
    )
    background = 300 * 4e-2 * np.diff(np.log(edges))
    expected = 1000 * (response.area.value @ photons * 0.3 / photons.sum() + background)
    counts = np.bincount(events["PI"])[1:]
    assert 1e-4 < stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), len(counts)) < 1 - 1e-4


def test_memory_does_not_grow_with_the_events(tmp_path, monkeypatch):
    monkeypatch.setattr("telescope_sim.events._BATCH", 10_000)
    instrument = sim.Instrument(
        sim.Detector("A", "1e3 cm2", [1, 1] * u.deg, background=1 * PHOTON_FLUX)
    )
    sim.Simulation(instrument, staring(1), SKY).write_events(tmp_path / "warm.fits")
    tracemalloc.start()
    sim.Simulation(instrument, staring(500), SKY).write_events(tmp_path / "events.fits")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "events.fits").stat().st_size / 3


@pytest.mark.filterwarnings("ignore")  # Stingray warns of its own optional parts.
def test_stingray_reads_the_events(exported):
    stingray, (_, binned, _, folder) = pytest.importorskip("stingray"), exported
    with fits.open(folder / "events.fits") as file:
        file.verify("exception")
    events = stingray.EventList.read(str(folder / "events.fits"), fmt="ogip")
    assert len(events.time) == len(events.pi) == binned.counts.sum()
    assert np.diff(events.gti).sum() == pytest.approx(1000, abs=1e-3)


def test_what_cannot_be_listed_is_refused(tmp_path):
    overlapping = replace(staring(10, rows=2), exposure=[7, 5] * u.s)
    for schedule, message in [
        (overlapping, "exposure 1 of the schedule overlaps the next"),
        (staring(1e9), "a list may have 1,000,000,000; shorten"),
    ]:
        with pytest.raises(sim.InputError, match=message):
            sim.Simulation(PAIR, schedule, SKY).write_events(tmp_path / "events.fits")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
def test_the_fine_channels_are_saved_selected_and_joined(exported, suffix, tmp_path):
    imported = exported[2]
    imported.write(tmp_path / f"counts.{suffix}")
    saved = sim.Observation.read(tmp_path / f"counts.{suffix}")
    half = len(saved) // 2
    joined = sim.Observation.join([saved.select(slice(half)), saved.select(slice(half, None))])
    assert np.array_equal(joined.fine_counts.counts, imported.fine_counts.counts)
    assert list(joined.fine_counts.edges["hard"][[0, -1]]) == [50, 150]
    imported.write(tmp_path / "counts.csv")
    assert sim.Observation.read(tmp_path / "counts.csv", PAIR).fine_counts is None
    table = Table(saved.to_table())
    table["COUNTS"] = table["COUNTS"] + (np.arange(len(table)) == 2)
    with pytest.raises(sim.InputError, match=r"row 3: the fine channels \(SPECTRUM\)"):
        sim.Observation.from_table(table)


def test_a_source_from_events_has_its_true_spectrum_in_fine_channels(
    exported, tmp_path, monkeypatch
):
    monkeypatch.setattr("reconstruction.products.output.figures_of", lambda result: {})
    catalog = Table({"NAME": ["s"], "RA": [HERE.ra.deg], "DEC": [HERE.dec.deg]})
    reconstruct(exported[2], catalog=catalog, method="model").write(tmp_path / "out")
    rates = fits.getdata(tmp_path / "out/spectra/s.pha", "SPECTRUM")
    response = sim.SpectralResponse.read(tmp_path / "out/spectra/s.rsp")
    photons = 2 * SPECTRUM.photons(response.energy.value) / SPECTRUM.photon_integral((20, 150))
    pulls = (rates["RATE"] - response.area.value @ photons) / rates["STAT_ERR"]
    assert len(pulls) > 100
    assert np.median(rates["RATE"] / rates["STAT_ERR"]) > 10
    assert abs(pulls.mean()) < 4 / np.sqrt(len(pulls))
    assert 1e-4 < stats.chi2.sf(pulls @ pulls, len(pulls)) < 1 - 1e-4


def test_with_a_saved_measured_response_the_spectrum_is_in_bands(exported, tmp_path, monkeypatch):
    monkeypatch.setattr("reconstruction.products.output.figures_of", lambda result: {})
    detectors = [
        sim.Detector(
            d.name, d.area, d.fwhm, d.orientation, spectral_response=sim.SpectralResponse.read(file)
        )
        for d, file in zip(PAIR.detectors, sim.write_responses(PAIR, tmp_path), strict=True)
    ]
    measured = replace(PAIR, detectors=detectors)
    for name, instrument in {
        "fine": measured,
        "bands": sim.Instrument.from_dict(measured.to_dict()),
    }.items():
        reconstruct(replace(exported[2], instrument=instrument), method="model").write(
            tmp_path / name
        )
        sizes = {len(fits.getdata(each)) for each in (tmp_path / name).glob("spectra/*.pha")}
        assert sizes == {2} if name == "bands" else min(sizes) > 100
