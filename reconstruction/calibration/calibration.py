"""From a scan of a known source to a better description of the instrument."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from reconstruction.calibration.fit import DetectorFit, fit_detector
from reconstruction.calibration.model import (
    CORRECTION,
    PARAMETERS,
    SourceModel,
    parameters_of,
    with_parameters,
)
from reconstruction.constants import LEAST_CALIBRATOR_SIGMA, ODD_GAIN, POOR_CALIBRATION
from telescope_sim.errors import InputError
from telescope_sim.files.toml import write_toml
from telescope_sim.instrument.detector import Detector, leaks
from telescope_sim.instrument.instrument import Instrument
from telescope_sim.observation import Observation
from telescope_sim.sky.sky import Sky
from telescope_sim.sources.shapes import PointSource, separated
from telescope_sim.values import PHOTON_FLUX

_UNITS = [*[u.deg] * 5, u.deg**-4, u.deg**-2, u.deg**-2, u.one]


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` found.

    Attributes
    ----------
    instrument : Instrument
        With the fitted ``misalignment``, ``fwhm`` and ``correction`` of each detector, and the
        ``response`` of each that has a free-form correction.
    parameters : QTable
        One row for each calibrated DETECTOR: TILT_U, TILT_V, TWIST, FWHM_U, FWHM_V and the
        correction's A, B, C and D, each with its 1 sigma error as ``*_ERR``; the source's
        SIGNIFICANCE; CHI2, for each degree of freedom; and whether it has a FREE_FORM correction.
    flux : Quantity
        Of the sources together, over all bands: as given, or as fitted if only a position was.
    """

    instrument: Instrument
    parameters: QTable
    flux: u.Quantity

    def write(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the instrument file, with the fitted values and their errors as comments."""
        lines = ["Fitted values with 1 sigma errors; angles are in degrees."]
        for row in self.parameters:
            quality = f"chi squared {row['CHI2']:.2f} a degree of freedom"
            table = "; its response holds A, B, C and a free form" if row["FREE_FORM"] else ""
            lines += ["", f"{str(row['DETECTOR'])!r}: {quality}{table}"]
            for name in PARAMETERS:
                value, error = row[name].value, row[f"{name}_ERR"].value
                lines.append(f"  {name:6} {value:12.5g} +- {error:.2g}")
        write_toml(self.instrument.to_dict(), path, overwrite=overwrite, comment="\n".join(lines))


def calibrate(
    observation: Observation,
    source: PointSource | Sky | SkyCoord,
    *,
    free_form: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Fit each detector's misalignment, widths and smooth correction to a scan of a known source.

    The background of each detector and band is fitted with them, as a slow function of time.
    Detectors that do not see the source clearly are left as they are, with a warning.

    Parameters
    ----------
    observation : Observation
        It should carry the source over the whole field of view of each detector.
    source : PointSource, Sky of point sources, or SkyCoord
        What is in the field; fluxes must be steady. Given only a position, the flux is fitted
        too, by keeping the detectors' mean gain as it is.
    free_form : bool
        Whether to follow shoulders, lobes and rounded edges too, with splines over the field of
        view. A detector whose counts call for them gets a `ResponseTable`.
    progress : callable, optional
        Called with (done, total) after each detector.

    Returns
    -------
    Calibration
    """
    if not isinstance(observation, Observation):
        raise InputError(f"expected an Observation, not {type(observation).__name__}")
    instrument, sources = observation.instrument, _known_sources(source)
    used = [i for i in np.unique(observation.detector_index) if not instrument.detectors[i].blind]
    if free_form and any(leaks(each) and not each.response for each in instrument.detectors):
        raise InputError(
            "a free-form response cannot hold leakage, which changes with energy; calibrate "
            "without it, or leave the slats' 'material' and any 'shield' out of the instrument"
        )
    fits: dict[Detector, DetectorFit] = {}
    for done, index in enumerate(used, 1):
        rows = observation.select(observation.detector_index == index)
        if fit := fit_detector(SourceModel(rows, sources), free_form=free_form):
            fits[instrument.detectors[index]] = fit
        if progress:
            progress(done, len(used))
    if not fits:
        raise InputError(
            f"no detector sees the source at {LEAST_CALIBRATOR_SIGMA:g} sigma; check its position, "
            "and that the scan crosses it"
        )

    flux = sum(each.photon_flux(tuple(band.edges for band in instrument.bands)) for each in sources)
    if isinstance(source, SkyCoord):
        gain = _mean_gain(fits)
        flux, fits = flux * gain, {each: _scaled(fit, 1 / gain) for each, fit in fits.items()}
    for index in used:
        detector = instrument.detectors[index]
        if doubt := _doubt(detector, fits.get(detector), free_form):
            warnings.warn(f"detector {detector.name!r} {doubt}", stacklevel=2)
    detectors = [
        _fitted(each, fits[each]) if each in fits else each for each in instrument.detectors
    ]
    return Calibration(replace(instrument, detectors=detectors), _table(fits), flux * PHOTON_FLUX)


def _known_sources(source: PointSource | Sky | SkyCoord) -> tuple[PointSource, ...]:
    if isinstance(source, SkyCoord):
        return (PointSource("calibrator", source, 1 * PHOTON_FLUX),)
    given = source.sources if isinstance(source, Sky) else (source,)
    sources = separated(given) if isinstance(source, Sky | PointSource) else ()
    steady = tuple(s for s in sources if isinstance(s, PointSource) and s.variability is None)
    if not sources or len(steady) < len(sources):
        raise InputError("the source must be a position, or one or more steady point sources")
    return steady


def _mean_gain(fits: dict[Detector, DetectorFit]) -> float:
    gains = [fit.values[-1] / parameters_of(detector)[-1] for detector, fit in fits.items()]
    return float(np.average(gains, weights=[detector.open_area.value for detector in fits]))


def _scaled(fit: DetectorFit, gain: float) -> DetectorFit:
    factors = np.ones(len(PARAMETERS))
    factors[CORRECTION] = gain
    scaled = {name: getattr(fit, name) * factors for name in ("values", "errors", "ranges")}
    return replace(fit, **scaled)


def _doubt(detector: Detector, fit: DetectorFit | None, free_form: bool) -> str | None:
    if fit is None:
        return f"does not see the source at {LEAST_CALIBRATOR_SIGMA:g} sigma, and is left as it was"
    if fit.chi_squared > POOR_CALIBRATION:
        advice = "" if free_form else " For shoulders or lobes, use --free-form (free_form=True)"
        return (
            f"fits poorly (chi squared {fit.chi_squared:.1f} a degree of freedom); "
            f"is there another source in the field, or does this one vary?{advice}"
        )
    doubts = []
    vague = np.array(PARAMETERS)[fit.errors > fit.ranges / 2]
    # A, B and C only refine the shape. Splines can stand in for D too, and the table has their sum.
    minor = ("A", "B", "C", "D") if fit.response else ("A", "B", "C")
    if loose := ", ".join(name for name in vague if name not in minor):
        doubts.append(f"has {loose} hardly measured; scan the source over its whole field")
    gain = fit.values[-1] / parameters_of(detector)[-1]
    if not 1 / ODD_GAIN < gain < ODD_GAIN:
        doubts.append(
            f"counts {gain:.3g} times what was expected; check the source's flux and its unit"
        )
    return ". It also ".join(doubts) or None


def _fitted(detector: Detector, fit: DetectorFit) -> Detector:
    # Six digits are beyond any calibration's precision, and keep the file readable.
    values = np.array([float(f"{value:.6g}") for value in fit.values])
    detector = with_parameters(detector, values)
    if fit.response is None:
        return detector
    return replace(detector, response=fit.response, correction=(0, 0, 0, values[-1]))


def _table(fits: dict[Detector, DetectorFit]) -> QTable:
    table = QTable({"DETECTOR": [detector.name for detector in fits]})
    for column, (name, unit) in enumerate(zip(PARAMETERS, _UNITS, strict=True)):
        table[name] = [fit.values[column] for fit in fits.values()] * unit
        table[f"{name}_ERR"] = [fit.errors[column] for fit in fits.values()] * unit
    table["SIGNIFICANCE"] = [fit.significance for fit in fits.values()]
    table["CHI2"] = [fit.chi_squared for fit in fits.values()]
    table["FREE_FORM"] = [fit.response is not None for fit in fits.values()]
    return table
