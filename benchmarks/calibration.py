"""Measure how well a calibration follows a response: ``python -m benchmarks.calibration``.

Prints the table of "Shoulders and lobes" in docs/real-data.md.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from reconstruction import calibrate
from telescope_sim import (
    Detector,
    Instrument,
    PointSource,
    ResponseTable,
    Schedule,
    Simulation,
    Sky,
)
from telescope_sim.arrays import Floats

SEEDS = 5
CRAB = PointSource("Crab", SkyCoord(83.633, 22.014, unit="deg"), "1 1/(cm2 s)")
DRAWN = Detector("A", "500 cm2", [2, 1] * u.deg, "20 deg", "0.1 1/(cm2 s)")
RASTER = Schedule.raster(CRAB.position, size="5 deg", step="0.2 deg", rolls=2, duration="20 ks")
#: The error is taken where the true transmission is above this.
LIT = 0.01


def triangle(z: Floats) -> Floats:
    return np.maximum(1 - abs(z), 0)


def bump(z: Floats, sigma: float) -> Floats:
    return np.exp(-((z / sigma) ** 2) / 2)


def shouldered(z: Floats) -> Floats:
    return triangle(z) + 0.2 * bump(z - 0.6, 0.15)


#: Transmissions against the angles along u and v, in FWHM.
SHAPES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "As described": lambda x, y: triangle(x) * triangle(y),
    "A shoulder of 0.2 on one side": lambda x, y: shouldered(x) * triangle(y),
    "The same, and a lobe of 0.15 beyond the edge": (
        lambda x, y: shouldered(x) * (triangle(y) + 0.15 * bump(y + 1.15, 0.12))
    ),
    "A bump of 0.12 off the axis": (
        lambda x, y: triangle(x) * triangle(y) + 0.12 * bump(np.hypot(x - 0.4, y + 0.4), 0.15)
    ),
}


def transmission(detector: Detector) -> Floats:
    """Return the detector's transmission for the source in each row of the raster."""
    response = Simulation(Instrument([detector]), RASTER, Sky([CRAB])).draw(0).response
    return response.project(CRAB.direction, np.ones(1)) / response.weight


def rms_errors(flown: Detector, *, free_form: bool) -> list[float]:
    """Return the rms error of the calibrated transmission, for each seed."""
    simulation, true = Simulation(Instrument([flown]), RASTER, Sky([CRAB])), transmission(flown)
    errors = []
    for seed in range(SEEDS):
        counts = replace(simulation.draw(seed), instrument=Instrument([DRAWN]))
        (found,) = calibrate(counts, CRAB, free_form=free_form).instrument.detectors
        errors.append(float(np.sqrt(np.mean((transmission(found) - true)[true > LIT] ** 2))))
    return errors


def main() -> None:
    warnings.filterwarnings("ignore", ".*fits poorly")  # As nine parameters must.
    print("| True response | Nine parameters | Free form |\n|---|---|---|")
    x = np.linspace(-1.5, 1.5, 121)
    for name, shape in SHAPES.items():
        table = ResponseTable(2 * x * u.deg, x * u.deg, shape(x, x[:, None]))
        flown = replace(DRAWN, response=table, misalignment=[0.15, -0.1, 1] * u.deg)
        errors = (rms_errors(flown, free_form=each) for each in (False, True))
        ranges = (dict.fromkeys(f"{end(each):.3f}" for end in (min, max)) for each in errors)
        print(f"| {name} | {' | '.join(map(' to '.join, ranges))} |", flush=True)


if __name__ == "__main__":
    main()
