"""A survey small enough for many trials."""

import numpy as np
import pytest

from scenarios import Scenario, study


def detector(name, fwhm):
    return {"name": name, "area": "700 cm2", "fwhm": fwhm, "background": "0.089 1/(cm2 s)"}


def source(name, ra, dec, flux):
    return {"name": name, "position": {"ra": ra, "dec": dec}, "flux": f"{flux} 1/(cm2 s)"}


@pytest.fixture(scope="session")
def small():
    """Two sources of about 25 and 100 sigma, and one far too faint to be found."""
    detectors = [detector("A", ["2 deg", "1 deg"]), detector("B", ["1 deg", "2 deg"])]
    sources = [
        source("bright", 359.37, 10.46, 0.03),
        source("$faint_", 0.71, 9.23, 0.008),
        source("unseen", 0.9, 11.1, 1e-6),
    ]
    raster = {"size": "3 deg", "step": "0.75 deg", "rolls": 3, "duration": "6 h"}
    return Scenario(
        {
            "seed": 5,
            "instrument": {"detector": detectors},
            "schedule": {"kind": "raster", "center": {"ra": 0, "dec": 10}, **raster},
            "sky": {"source": sources},
        },
        name="small",
    )


@pytest.fixture(scope="session")
def serial(small):
    return study(small, trials=60, workers=1)


@pytest.fixture
def small_file(small, tmp_path):
    small.write(tmp_path / "small.toml")
    return tmp_path / "small.toml"


@pytest.fixture
def assert_identical():
    """Require that a table of trials is, bit for bit, the start of another."""

    def check(table, longer):
        assert len(table)
        assert table.colnames == longer.colnames
        for name in table.colnames:
            np.testing.assert_array_equal(table[name], longer[name][: len(table)], name)

    return check


@pytest.fixture
def without_kinks(monkeypatch):
    """Leave a forecast's errors at the Fisher bound, to which the response's ridges would add."""
    monkeypatch.setattr("reconstruction.noise_free_fit.widening_by_kinks", lambda *_: 1.0)
