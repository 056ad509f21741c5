"""What the spectrum of one point within a band does to its counts.

The response of a band is that to one assumed spectrum. A harder source leaks more through the
slats, and favours the thicker of two crystals. That changes how the rows share its counts, which
no flux can make up for.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from reconstruction.constants import SPECTRUM_SHARES
from reconstruction.model.data import Data
from reconstruction.model.fit import Fit
from reconstruction.model.part import Part, Prior
from reconstruction.model.points import PointCounts, Points
from reconstruction.numerics.sparse import Entries, sums_by
from telescope_sim.arrays import Floats, Integers


@dataclass(frozen=True, eq=False, kw_only=True)
class BandSpectrum(Part):
    """Mixes the responses to the `Layout.other_spectra` into that of one point, in each band.

    Attributes
    ----------
    bands, spectra : ndarray of int
        The band that each value acts on, and the spectrum that it mixes in.
    scales : ndarray
        The factor on that spectrum's response at which the detectors have the usual mean area.
    """

    name: ClassVar[str] = "a spectrum within the bands"
    is_relative: ClassVar[bool] = True
    varies: ClassVar[bool] = False
    owner: int
    bands: Integers
    spectra: Integers
    scales: Floats

    @classmethod
    def of(cls, fit: Fit, owner: int) -> "BandSpectrum | None":
        """Return the part, as yet of no effect; None if no spectrum would show in the counts."""
        data, (rows, counts) = fit.data, fit.prediction.points.of(owner)
        signal, band = fit.weights[rows] * counts**2, data.layout.band[rows]
        ratios = _ratios(data, fit.points.directions[owner], rows)
        areas = [each.areas[data.layout.channel[rows]] for each in data.layout.other_spectra]
        means = np.array([sums_by(band, signal * each) for each in areas])
        scales = np.divide(sums_by(band, signal), means, out=np.zeros_like(means), where=means > 0)
        changes = scales[:, band] * ratios - 1
        spectra, bands = np.nonzero([sums_by(band, signal * each**2) > 1 for each in changes])
        if not len(bands):
            return None
        return cls(
            values=np.zeros(len(bands)),
            prior=Prior.independent(len(bands)),
            sizes=SPECTRUM_SHARES,
            price=0,
            owner=owner,
            bands=bands,
            spectra=spectra,
            scales=scales[spectra, bands],
        )

    def gain(self, data: Data, direction: Floats, rows: Integers) -> Floats:
        """Return the owner's response over that to the assumed spectrum, in some rows."""
        return 1 + self._changes(data, direction, rows) @ self.values

    def predict(self, data: Data, points: PointCounts) -> tuple[Floats, Entries]:
        """Return no counts, since the owner's have the `gain`, but their derivatives."""
        rows, counts = points.of(self.owner)
        changes = self._changes(data, points.points.directions[self.owner], rows)
        slopes = Entries.of(changes * (counts / (1 + changes @ self.values))[:, None])
        shape = len(data), len(self.values)
        return np.zeros(len(data)), Entries.at(rows[slopes.rows], *slopes[1:3], shape)

    def _changes(self, data: Data, direction: Floats, rows: Integers) -> Floats:
        """Return the derivatives of the `gain` by the values, (rows, values)."""
        ratios = _ratios(data, direction, rows)[self.spectra].T
        return (self.scales * ratios - 1) * (data.layout.band[rows, None] == self.bands)


def _ratios(data: Data, direction: Floats, rows: Integers) -> Floats:
    """Return the response to each other spectrum over that to the assumed one: (spectra, rows)."""
    layout = data.layout
    responses = {layout.response, *(each.response for each in layout.other_spectra)}
    point = Points.at(direction, np.ones(data.groups))
    seen = {each: point.counts_in(data, each).times(np.ones(1))[rows] for each in responses}
    usual = seen[layout.response]
    return np.array(
        [
            np.divide(seen[response], usual, out=np.ones(len(rows)), where=usual > 0)
            * areas[layout.channel[rows]]
            for response, areas in layout.other_spectra
        ]
    )
