"""The photon Monte Carlo on one core, for a NaI crystal behind tantalum slats in a lead shield.

Geant4 is not needed to run this. Its time on the same module was measured apart, on an idle core of
the machine that docs/performance.md names, so the ratio holds only on a like machine.
"""

from functools import partial

import astropy.units as u
import numba

from benchmarks.harness import Comparison, best_time
from telescope_sim import Detector, Layer, Slats, trace_photons

PHOTONS = 300_000
GEANT4_PHOTONS_PER_SECOND = 55_000
#: The energy in keV, and the angles along u and v in degrees, of each beam.
BEAMS = [(40, 0, 0), (100, 0, 0), (400, 0, 0), (100, 0, 0.6), (200, 10, 0), (400, 0, 3)]
MODULE = Detector(
    "module",
    "144 cm2",
    slats=Slats("300 mm", ["30 mm", "6 mm"], "0.15 mm", material="Ta"),
    shield=Layer("Pb", "4 mm"),
    crystal=Layer("NaI", "3.5 mm"),
    window=Layer("Be", "1.5 mm"),
)


def measure() -> list[Comparison]:
    threads, numba.config.NUMBA_NUM_THREADS = numba.config.NUMBA_NUM_THREADS, 1
    try:
        seconds = sum(best_time(partial(_trace, *beam), seconds=0.3) for beam in BEAMS)
    finally:
        numba.config.NUMBA_NUM_THREADS = threads
    photons = PHOTONS * len(BEAMS)
    theirs, note = photons / GEANT4_PHOTONS_PER_SECOND, f"{1e9 * seconds / photons:.0f} ns a photon"
    work = f"trace {photons:,} photons"
    return [Comparison(work, "Geant4, timed apart", seconds, theirs, 100, note=note)]


def _trace(energy: float, alpha: float, beta: float) -> u.Quantity:
    return trace_photons(
        MODULE, alpha * u.deg, beta * u.deg, energy=energy * u.keV, photons=PHOTONS
    )
