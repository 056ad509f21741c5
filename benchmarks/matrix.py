"""Building the modulation matrix, against NumPy broadcasting.

Both sides start from the same unit vectors of the pixels and axes of the detectors.
The peer uses matrix products; our side packs the attitudes and tiles the pixels every time.
"""

from dataclasses import replace

import numpy as np

from benchmarks.harness import Comparison, best_time, paper_survey
from telescope_sim import ModulationMatrix
from telescope_sim.arrays import Floats
from telescope_sim.modulation.response import Response
from telescope_sim.modulation.tiles import tile_grid


def measure() -> list[Comparison]:
    survey = paper_survey()
    response, directions = survey.observation.response, survey.grid.directions

    def ours() -> ModulationMatrix:
        return ModulationMatrix(replace(response), tile_grid(directions))

    def theirs() -> Floats:
        return _broadcast(response, directions.reshape(-1, 3))

    error = np.abs(ours().to_sparse().toarray() - theirs()).max() / response.weight.max()
    note = f"differs by {error:.0e} of the peak"
    peer = "dense NumPy broadcasting"
    return [Comparison("build the matrix", peer, best_time(ours), best_time(theirs), 30, note=note)]


def _broadcast(response: Response, directions: Floats) -> Floats:
    along_u, along_v, cos_theta = response.axes.swapaxes(0, 1) @ directions.T
    tan_a, tan_b = response.profiles.tan_fwhm[response.aperture_index].T[..., None]
    return (
        np.maximum(0, 1 - np.abs(along_u / cos_theta) / tan_a)
        * np.maximum(0, 1 - np.abs(along_v / cos_theta) / tan_b)
        * np.maximum(0, cos_theta)
        * response.weight[:, None]
    )
