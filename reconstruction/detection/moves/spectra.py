"""The move that lets the response to a bright point follow its own spectrum."""

from collections.abc import Iterator

import numpy as np

from reconstruction.constants import BRIGHT, PROGRESS
from reconstruction.detection.state import Proposal, State
from reconstruction.model.band_spectrum import BandSpectrum


def shape_spectra(state: State) -> Iterator[Proposal]:
    """Give a spectrum within the bands to each point whose counts call for one."""
    fit, layout = state.fit, state.fit.data.layout
    bright = fit.snr_squared > BRIGHT * fit.dispersion
    if not layout.detectors_differ_in_energy:
        # Only the leak can then differ, which matters if it could pass for a point.
        leak = fit.snr_squared - fit.aperture_snr_squared
        bright &= (leak > state.threshold) & bool(layout.instrument.bands)
    plain = np.setdiff1d(
        np.flatnonzero(bright), [each.owner for each in fit.model.parts_of(BandSpectrum)]
    )
    shapes = filter(None, (BandSpectrum.of(fit, i) for i in plain.tolist()))
    if found := [each for each in map(state.adding, shapes) if each.promise > PROGRESS]:
        parts = [each.model.parts[-1] for each in found]
        places = fit.points.directions[np.array([each.owner for each in parts])]
        promise = sum(each.promise for each in found)
        yield Proposal(fit.model.with_parts(*parts), "spectra of {}", promise, places=places)
