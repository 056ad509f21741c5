"""How the values show themselves."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from telescope_sim import Detector, DiskSource, Instrument, PointSource, Schedule, Sky, simulate

# Broken as mathtext, dropped from a legend by its underscore, and markup in HTML.
NAME = r"_$\oops{$<b>"
CENTER = SkyCoord(0, 0, unit="deg", frame="galactic")
INSTRUMENT = Instrument(Detector(NAME, "9 cm2", [5, 1] * u.deg), name=NAME)
SCHEDULE = Schedule.raster(CENTER, size="2 deg", step="1 deg", duration="1 h")
SKY = Sky([PointSource(NAME, CENTER, "1 1/(cm2 s)"), DiskSource("d", CENTER, 0, radius="1 deg")])
OBSERVATION = simulate(INSTRUMENT, SCHEDULE, SKY, seed=1)


@pytest.mark.parametrize("value", [INSTRUMENT, SCHEDULE, SKY, Sky(), OBSERVATION], ids=repr)
def test_each_value_draws_in_the_given_place_and_displays_briefly(value):
    figure, (_, right) = plt.subplots(1, 2, figsize=(4, 2))
    ax = value.plot(right)
    figure.canvas.draw()

    assert ax.figure is figure
    assert ax.get_position().x0 > 0.5
    assert "\n" not in repr(value)
    assert "{$<b>" not in value._repr_html_()
    assert len(value._repr_html_()) < 5000


def test_the_field_of_view_lies_as_on_the_sky():
    tilted = Instrument(Detector("A", "9 cm2", [5, 1] * u.deg, "45 deg"))
    ax = tilted.plot()
    area = ax.images[0].get_array()
    assert area.max() == pytest.approx(9)
    assert np.trace(area) > 3 * np.trace(area[::-1])
    assert ax.xaxis_inverted()


def test_a_light_curve_shows_rates_under_the_detectors_name():
    ax = OBSERVATION.plot()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), OBSERVATION.counts / 50)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [NAME]
