"""Likelihood ratios and covariances of points, against whole fits."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table

from reconstruction import reconstruct
from reconstruction.detection.significance import likelihood_ratios
from reconstruction.model.fit import refine
from telescope_sim import Band, Instrument


def fit_of(observation, **options):
    return reconstruct(observation, method="model", **options)._outcome.fit


def test_the_fainter_of_a_blend_has_the_ratio_of_a_fit_without_it(field):
    fit = fit_of(field.simulation((0.3, 0.4, 0.03), (0.55, 0.4, 0.02)).draw(0))
    faint = fit.snr_squared.argmin()
    rise = refine(fit.data, fit.model.without_points(faint), 1e-3).deviance - fit.deviance
    assert len(fit.points) == 2
    assert likelihood_ratios(fit)[faint] == pytest.approx(rise, rel=0.05)


def test_allowing_for_a_wrong_response_raises_no_significance(field):
    simulation = field.simulation((0.3, 0.4, 0.002), (-1.5, 1.0, 0.0015))
    observation = simulation.draw(0).with_counts(simulation.expected)
    plain, wary = (likelihood_ratios(fit_of(observation, systematic=each)) for each in (0, 0.05))
    np.testing.assert_allclose(np.sort(wary), np.sort(plain), rtol=0.02)


def test_a_band_that_sees_nothing_adds_no_variance(field):
    bands = Band("soft", (20, 50) * u.keV), Band("hard", (50, 200) * u.keV)
    ahead = [replace(each, bands=["soft"]) for each in field.instrument.detectors]
    aside = replace(ahead[0], name="aside", bands=["hard"], misalignment=(20, 0, 0) * u.deg)
    instrument = Instrument([*ahead, aside], bands=bands)
    fit = fit_of(field.simulation((0.3, 0.4, 0.03), instrument=instrument).draw(0))
    assert fit.data.groups == 2
    (soft,) = fit.covariance(fit.points.index[:, :1])
    np.testing.assert_allclose(fit.total_flux_covariance, soft)


def test_a_neighbour_of_known_position_sharpens_that_of_a_new_source(field):
    observation = field.simulation((0.3, 0.4, 0.03), (0.55, 0.4, 0.02)).draw(0)
    blind, told = (
        reconstruct(observation, method="model", catalog=each).sources
        for each in (None, Table(rows=[("known", 0.3, 0.4)], names=["NAME", "GLON", "GLAT"]))
    )
    blind, told = (each["POS_ERR_STAT"][each["GLON"].argmax()] for each in (blind, told))
    assert told < 0.9 * blind
