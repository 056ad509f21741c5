"""A table of counts with their pointings says as much as a light curve of what was corrected."""

import pytest

from telescope_sim import Detector, InputError, Instrument, Observation

ONE = Instrument([Detector("A", "100 cm2", ["5 deg", "1 deg"])])
ROW = {"TIME": 0, "EXPOSURE": 1, "RA": 0, "DEC": 0, "ROLL": 0, "DETECTOR": "A", "COUNTS": 9}


@pytest.mark.parametrize("header", [{"BACKAPP": True}, {"HDUCLAS2": "NET"}])
def test_a_background_is_not_subtracted_twice(write, header):
    net = write("net.fits", [ROW | {"ERROR": 3, "BACKGROUND": 5}], **header)
    observation = Observation.read(net, ONE)
    assert (observation.errors.tolist(), observation.background) == ([3], None)
    with pytest.raises(InputError, match="no ERROR column"):
        Observation.read(write("bare.fits", [ROW], **header), ONE)


@pytest.mark.parametrize(
    ("keyword", "value", "remedy"), [("VIGNAPP", True, False), ("HDUCLAS2", "BKG", "TOTAL")]
)
def test_counts_that_no_collimator_gives_are_refused(write, keyword, value, remedy):
    with pytest.raises(InputError, match=f"set {keyword} = {str(remedy)[0]}"):
        Observation.read(write("a.fits", [ROW], **{keyword: value}), ONE)
    assert Observation.read(write("a.fits", [ROW], **{keyword: remedy}), ONE).counts == 9
