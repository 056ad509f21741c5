"""Changing the collimators of an instrument. Sides that were equally wide stay so."""

from collections.abc import Callable
from dataclasses import replace

import astropy.units as u
import numpy as np

from telescope_sim import Instrument
from telescope_sim.arrays import Floats

_DECIMALS = 3


def clipped_widths(instrument: Instrument, limits: tuple[float, float]) -> Instrument:
    """Return the instrument with every FWHM brought within `limits`, rad."""
    return _with_widths(instrument, lambda fwhm: fwhm, limits)


def changed_widths(
    instrument: Instrument, rng: np.random.Generator, factor: float, limits: tuple[float, float]
) -> Instrument:
    """Return the instrument with the narrow or the wide sides of one kind of detector scaled."""
    kinds = np.unique(
        [np.sort(each.fwhm.value) for each in instrument.detectors if each.fwhm is not None], axis=0
    )
    kind, side = rng.choice(kinds), rng.integers(2)

    def scaled(fwhm: Floats) -> Floats:
        chosen = np.array_equal(np.sort(fwhm), kind) & (np.argsort(fwhm, kind="stable") == side)
        return np.where(chosen, (fwhm * factor).round(_DECIMALS), fwhm)

    return _with_widths(instrument, scaled, limits)


def _with_widths(
    instrument: Instrument, change: Callable[[Floats], Floats], limits: tuple[float, float]
) -> Instrument:
    """Apply `change` to each pair of widths in degrees."""
    low, high = np.degrees(limits).round(12)
    detectors = [
        each
        if each.fwhm is None
        else replace(each, fwhm=change(each.fwhm.value).clip(low, high) * u.deg)
        for each in instrument.detectors
    ]
    return replace(instrument, detectors=detectors)
