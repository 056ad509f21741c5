"""The table of bursts and transients."""

import numpy as np
from astropy import units as u
from astropy.table import QTable

from reconstruction.detection.catalog import designations
from reconstruction.detection.threshold import significance_of
from reconstruction.numerics.sparse import sums_by
from reconstruction.posterior.measurements import Outcome
from reconstruction.posterior.transients import Transient
from reconstruction.products.tables import position_columns
from telescope_sim.arrays import Floats
from telescope_sim.observation import Observation


def transient_table(outcome: Outcome, observation: Observation) -> QTable:
    """Return a row for each event, in order of time."""
    found = outcome.transients
    directions = np.reshape([each.direction for each in found], (-1, 3))
    edges = [_edges(each, observation) for each in found]
    fluences = [each.fluence(np.diff(own)) for each, own in zip(found, edges, strict=True)]
    fluence, error = np.reshape(fluences, (-1, 2, 1 + outcome.fit.data.groups)).swapaxes(0, 1)
    photons = outcome.spectrometer.photons(outcome.fit, directions, fluence, error)
    ratios = np.array([each.ratio for each in found], float)
    sources = ["" if each.source is None else outcome.names[each.source] for each in found]
    return QTable(
        {
            "NAME": np.array(designations(directions), str),
            **position_columns(directions),
            "POS_ERR": np.degrees([each.radius for each in found]) << u.deg,
            "TSTART": [each[0] for each in edges] << u.s,
            "TSTOP": [each[-1] for each in edges] << u.s,
            "FLUENCE": photons.flux[:, 0] << u.cm**-2,
            "FLUENCE_ERR": photons.whole_error[:, 0] << u.cm**-2,
            "SIGNIFICANCE": significance_of(ratios, outcome.fit.data.groups),
            "SOURCE": np.array(sources, str),
            "FLAGS": np.array(["ambiguous" * each.is_ambiguous for each in found], str),
        }
    )


def _edges(transient: Transient, observation: Observation) -> Floats:
    """Return the times between the slots of an event, from its start to its stop.

    While nothing saw the place, the flux is taken from the nearest time at which something did.
    """
    layout, slots = transient.fit.data.layout, transient.curve.profile.slots
    slot = np.append(layout.slot, -1)[layout.place]
    rows = np.flatnonzero(np.isin(slot, slots))
    starts, lengths = observation.time.value[rows], observation.exposure.value[rows]
    each = np.searchsorted(slots, slot[rows])
    middles = sums_by(each, starts + lengths / 2) / np.bincount(each)
    start, stop = starts.min(), (starts + lengths).max()
    return np.concatenate([[start], (middles[1:] + middles[:-1]) / 2, [stop]])
