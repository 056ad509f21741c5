"""A forecast of sensitivity, errors and resolution."""

from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from os import PathLike
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from reconstruction.products.tables import position_columns
from scenarios.compare import true_directions
from scenarios.scenario import Scenario
from scenarios.studies.forecasting import confusion, degeneracy
from scenarios.studies.forecasting.coverage import sky_coverage
from scenarios.studies.forecasting.curves import Curves
from scenarios.studies.forecasting.fisher import Fisher
from scenarios.studies.forecasting.probes import Probes
from scenarios.studies.forecasting.region import Region
from scenarios.studies.forecasting.resolution import least_separation
from scenarios.studies.options import StudyOptions, checked_pair_flux
from telescope_sim import Grid, InputError, Instrument, Simulation
from telescope_sim.arrays import Floats
from telescope_sim.budget import budget_table
from telescope_sim.display import html
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.sky.sky import with_own_background
from telescope_sim.sources.spectra import Spectrum, crab_photon_flux
from telescope_sim.values import PHOTON_FLUX, located, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PAIR_OVER_SENSITIVITY = 10
_PAIR_PLACES = 5
# Places that stand for the region, and those of them at which the beam is summed.
_PLACES, _BEAM_PLACES = 48, 3
# The fluxes at which location is forecast, in 50% fluxes.
_BRIGHTNESS = np.geomspace(1, 1000, 10)
# The factors on the exposure at which the sensitivity is forecast.
_LONGER = np.geomspace(1e-3, 1e3, 19)
# With this many times the counts that match the background's accuracy, their noise is 1% of it.
_FLOOR_COUNTS = 1e4


def forecast(
    scenario: Scenario | Simulation,
    *,
    region: Grid | None = None,
    pair_flux: u.Quantity | None = None,
) -> "Forecast":
    """Forecast what an observation can measure, from its Fisher information.

    Parameters
    ----------
    scenario : Scenario or Simulation
    region : Grid, optional
        Where sensitivity and resolution are judged. The default is the scenario's
        ``study.region``, or else the target of a pointed observation, or the area that the
        pointings span.
    pair_flux : Quantity, optional
        The flux of each of two sources whose least separation is the resolution. The default is
        the scenario's ``study.pair_flux``, or else ten times the median sensitivity.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> forecast(Scenario.load("galactic-center")).warnings
    ()
    """
    if isinstance(scenario, Simulation):
        sky = with_own_background(scenario.sky, has_bands=bool(scenario.instrument.bands))
        simulation = scenario if sky is scenario.sky else replace(scenario, sky=sky)
        options, fisher = StudyOptions(), Fisher.of(simulation)
    else:
        options, simulation = StudyOptions.of(scenario), scenario.simulation()
        with located(scenario.name):
            fisher = Fisher.of(simulation, scenario.imaging)
    if not isinstance(region, Grid | None):
        raise InputError(f"region must be a Grid, not {region!r:.40}")
    flux = options.pair_flux if pair_flux is None else checked_pair_flux(pair_flux)
    return Forecast(fisher, Region.to_judge(fisher.observation, region or options.region), flux)


def with_simulation(
    forecast: "Forecast", simulation: Simulation, *, same_pair: bool = False
) -> "Forecast":
    """Return the forecast of another simulation, judged in the same way and the same region.

    With `same_pair`, its resolution is that for the same `pair_flux` too.
    """
    if same_pair and np.isfinite(forecast.pair_flux):
        forecast = replace(forecast, _pair_flux=forecast.pair_flux)
    return replace(forecast, _fisher=replace(forecast._fisher, simulation=simulation))


def millicrab(instrument: Instrument) -> float:
    """Return the photons/cm2/s of one mCrab in all the bands of an instrument."""
    return 1e-3 * sum(crab_photon_flux(band.edges) for band in instrument.bands)


def region_of(forecast: "Forecast") -> Region:
    """Return the region in which a forecast is judged."""
    return forecast._region


def settled(forecast: "Forecast") -> "Forecast":
    """Compute a forecast's figures now, and let go of the matrix that they needed."""
    _ = forecast.summary
    del vars(forecast)["_matrix"], vars(forecast)["_probes"]
    return forecast


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What the imaging would make of an observation, from `forecast`.

    Each figure is computed when first asked for. What the counts do not set is infinite.
    """

    _fisher: Fisher
    _region: Region
    _pair_flux: u.Quantity | None

    @property
    def grid(self) -> Grid:
        """The pixels of the maps."""
        return self._region.grid

    @property
    def instrument(self) -> Instrument:
        """The instrument, as the imaging assumes it."""
        return self._fisher.observation.instrument

    @property
    def total_exposure(self) -> u.Quantity:
        """The length of all exposures together."""
        return self._fisher.simulation.schedule.exposure.sum()

    @cached_property
    def sensitivity(self) -> u.Quantity:
        """The flux that is five times its error at a known place, shape (ny, nx).

        The background is free, and the spectrum is held at ``imaging.spectrum``, or the Crab's.
        """
        flux = self._fisher.fit.sensitivity(self._matrix)
        return flux.reshape(self.grid.shape) * PHOTON_FLUX

    @cached_property
    def crowded_sensitivity(self) -> u.Quantity:
        """The same with the flux and position of every source in the sky free as well."""
        flux = self._fisher.fit.sensitivity(self._matrix, crowded=True)
        return flux.reshape(self.grid.shape) * PHOTON_FLUX

    @cached_property
    def exposure(self) -> u.Quantity:
        """The counts for a unit of flux, cm2 s, shape (ny, nx)."""
        bands = max(len(self.instrument.bands), 1)
        counts = self._matrix.rmatvec(np.full(self._matrix.shape[0], 1 / bands))
        return counts.reshape(self.grid.shape) * u.cm**2 * u.s

    @cached_property
    def coverage(self) -> QTable:
        """The AREA of `grid`, and its SKY_SHARE, in which FLUX is five sigma or more.

        With bands, MCRAB is that flux.
        """
        return self._with_mcrab(sky_coverage(self.sensitivity.value, self.grid.step))

    @property
    def median_sensitivity(self) -> u.Quantity:
        """The median of `sensitivity` over the region."""
        return np.quantile(self._in_region, 0.5, method="higher") * PHOTON_FLUX

    @property
    def worst_sensitivity(self) -> u.Quantity:
        """The highest `sensitivity` in the region."""
        return self._in_region.max() * PHOTON_FLUX

    @cached_property
    def flux_50(self) -> u.Quantity:
        """The flux at which the search finds half of the sources in the region.

        It is for the spectrum of the sky's first population, or else for that of `sensitivity`, and
        for sources that do not crowd one another. The search is blind, but at a known position.
        """
        return self._probes.half_found(self._spectrum) * PHOTON_FLUX

    @property
    def limiting_flux(self) -> u.Quantity:
        """`flux_50` and any `confusion_limit` in quadrature: what can be found and also trusted."""
        return np.fmax(self.flux_50, np.hypot(self.flux_50, self.confusion_limit))

    @cached_property
    def confusion_limit(self) -> u.Quantity:
        """The flux that is five times the noise from fainter sources; NaN with no population."""
        fisher, places = self._fisher, self._probes.directions
        if not fisher.simulation.sky.populations:
            return np.nan * PHOTON_FLUX
        beams = [confusion.beam_area(fisher, at, self._spectrum) for at in places[:_BEAM_PLACES]]
        beam = np.quantile(beams, 0.5, method="higher")
        return confusion.confusion_limit(fisher, places, float(beam)) * PHOTON_FLUX

    @property
    def continuum(self) -> QTable:
        """The Crab-like continuum that is five sigma from E_MIN to E_MAX, at the median place.

        At each ENERGY E, for a width of E / 2: MCRAB, PHOTON_FLUX for each keV, and
        ENERGY_FLUX, which is that times E squared. It has no rows for an instrument without bands.
        """
        return self._curves.continuum

    @property
    def lines(self) -> QTable:
        """The PHOTON_FLUX and ENERGY_FLUX of a narrow line at each ENERGY that is five sigma.

        It has no rows unless every detector has a resolution or a response matrix.
        """
        return self._curves.lines

    @cached_property
    def background(self) -> QTable:
        """The background of all detectors from E_MIN to E_MAX, in counts/s/keV before dead time.

        There is the TOTAL, and a column for each part that counts: PARTICLES, ACTIVATION, a
        MEASURED total, the COSMIC background, its photons that the Earth has REFLECTED, the glow of
        the ATMOSPHERE, and the sky's DIFFUSE emission. It has no rows without bands.
        """
        seconds = self.total_exposure.value
        return budget_table(self._fisher.background_parts, self.instrument, seconds)

    @cached_property
    def location(self) -> QTable:
        """POS_ERR, the `error_radius`, for each FLUX from `flux_50` up; with bands, MCRAB."""
        fluxes = (self.flux_50 * _BRIGHTNESS)[: None if np.isfinite(self.flux_50) else 0]
        radii = u.Quantity([self.error_radius(flux) for flux in fluxes], u.deg)
        return self._with_mcrab(QTable({"FLUX": fluxes, "POS_ERR": radii}))

    @cached_property
    def depth(self) -> QTable:
        """The FLUX of five sigma at the median place against the EXPOSURE; with bands, MCRAB.

        The same schedule is made longer or shorter. FLUX levels off at the `systematic_floor`.
        """
        fluxes = [self._probes.median_sensitivity(each) for each in _LONGER] * PHOTON_FLUX
        table = self._with_mcrab(QTable({"FLUX": fluxes}))
        table.add_column(self.total_exposure * _LONGER, 0, "EXPOSURE")
        return table

    @cached_property
    def systematic_floor(self) -> u.Quantity:
        """The flux of five sigma that no exposure betters, as the background is only so accurate.

        It is zero unless a model or blind detectors measure the background of a stare.
        """
        if not self._fisher.fit.has_measured_levels:
            return 0 * PHOTON_FLUX
        # The variance is a / time + floor squared, so two long times give the floor.
        counts = np.sum(1 / self._fisher.fit.weights)
        longer = _FLOOR_COUNTS / counts / self._fisher.settings.background_accuracy**2
        first, second = (self._probes.median_sensitivity(n * longer) for n in (1, 2))
        return np.sqrt(max(2 * second**2 - first**2, 0) if first < np.inf else first) * PHOTON_FLUX

    def error_radius(self, flux: u.Quantity) -> u.Quantity:
        """The 68% error radius of a lone Crab-like source of `flux`, at the median place."""
        photons = quantity(flux, "flux", PHOTON_FLUX, above=0).value
        return np.degrees(self._probes.error_radius(photons)) * u.deg

    @property
    def pair_flux(self) -> u.Quantity:
        """The flux of each source that `resolution` refers to."""
        if self._pair_flux is not None:
            return self._pair_flux
        return _PAIR_OVER_SENSITIVITY * self.median_sensitivity

    @cached_property
    def resolution(self) -> u.Quantity:
        """The least separation at which two sources of `pair_flux` fit 5 sigma better than one."""
        if not np.isfinite(flux := self.pair_flux.value):
            return np.inf * u.deg
        angle = least_separation(self._fisher, self._region.probes(_PAIR_PLACES), flux)
        return np.degrees(angle) * u.deg

    @cached_property
    def ambiguity(self) -> float:
        """The correlation of a typical source's counts with the likest ones a FWHM or more away."""
        return degeneracy.ambiguity(self._fisher, self._matrix, self._region)

    @cached_property
    def sources(self) -> QTable:
        """What the source list would give for each point source, with all else fitted too.

        NAME, RA, DEC, GLON, GLAT, TRUE_FLUX, SIGNIFICANCE, FLUX_ERR (the rms miss), POS_ERR (the
        68% radius that the counts give) and POS_RMS (the rms miss of the listed position, which is
        none if that is known). The errors include what the attitude, the gain and the truth add.
        """
        simulation, bounds = self._fisher.simulation, self._fisher.bounds()
        return QTable(
            {
                "NAME": np.array([source.name for source in simulation.sky.point_sources], str),
                **position_columns(true_directions(simulation)),
                "TRUE_FLUX": simulation.true_fluxes,
                "FLUX_ERR": bounds.flux * PHOTON_FLUX,
                "SIGNIFICANCE": bounds.significance,
                "POS_ERR": np.degrees(bounds.position_radius) * u.deg,
                "POS_RMS": np.degrees(bounds.position_rms) * u.deg,
            }
        )

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Faults of the design: a degenerate schedule, blind places, blends and confusion."""
        pixels = self.grid.surrounding_pixels(true_directions(self._fisher.simulation))[0]
        at_sources = np.append(self.sensitivity.value, np.inf)[pixels].max(axis=1)
        unmeasured = self._fisher.fit.warnings
        return (
            *(unmeasured or degeneracy.schedule_warnings(self.ambiguity, self._in_region)),
            *degeneracy.source_warnings(self.sources, at_sources),
            *confusion.warnings(self.confusion_limit.value, self.flux_50.value),
        )

    @property
    def summary(self) -> dict[str, Any]:
        """The figures of the whole region in photons/cm2/s and degrees, and the warnings."""
        confused = {
            "confusion_limit": float(self.confusion_limit.value),
            "limiting_flux": float(self.limiting_flux.value),
        }
        return {
            "version": version("slatscope"),
            "median_sensitivity": float(self.median_sensitivity.value),
            "worst_sensitivity": float(self.worst_sensitivity.value),
            "systematic_floor": float(self.systematic_floor.value),
            "flux_50": float(self.flux_50.value),
            **(confused if self._fisher.simulation.sky.populations else {}),
            "pair_flux": float(self.pair_flux.value),
            "resolution_deg": float(self.resolution.value),
            "ambiguity": self.ambiguity,
            "warnings": list(self.warnings),
        }

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the sensitivity map with the sources marked, on `ax` or in a new figure."""
        from scenarios.studies.forecasting.plots import plot_sensitivity

        return plot_sensitivity(self, ax)

    def figure(self) -> "Figure":
        """Return a figure of `continuum`, `lines`, `background`, `location` and `depth`."""
        from scenarios.studies.forecasting.curve_plots import proposal_figure

        return proposal_figure(self)

    def write(self, directory: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write forecast.ecsv, sensitivity.fits, forecast.json and forecast.png to `directory`.

        The curves go to curves.png, location.ecsv, depth.ecsv, continuum.ecsv, lines.ecsv,
        background.ecsv and coverage.ecsv. The whole sky also has healpix.fits and coverage.png.
        """
        from scenarios.studies.forecasting.output import write_forecast

        write_forecast(self, directory, overwrite=overwrite)

    def __repr__(self) -> str:
        return (
            f"<Forecast: 5 sigma at {self.median_sensitivity.value:.3g} photons/cm2/s, at worst "
            f"{self.worst_sensitivity.value:.3g}; resolution {self.resolution:.2g}"
            f"{'; see its warnings' * bool(self.warnings)}>"
        )

    def _repr_html_(self) -> str:
        return html(self, self.sources)

    def _with_mcrab(self, table: QTable) -> QTable:
        if self.instrument.bands:
            table.add_column(table["FLUX"].value / millicrab(self.instrument), 1, "MCRAB")
        return table

    @cached_property
    def _matrix(self) -> ModulationMatrix:
        return ModulationMatrix(self._fisher.fit.response, self.grid)

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self._fisher, self._region.probes(_PLACES))

    @cached_property
    def _curves(self) -> Curves:
        return Curves.of(self._probes)

    @property
    def _spectrum(self) -> Spectrum:
        populations = self._fisher.simulation.sky.populations
        return populations[0].spectrum if populations else self._fisher.spectrum

    @property
    def _in_region(self) -> Floats:
        return self.sensitivity.value.ravel()[self._region.inside]
