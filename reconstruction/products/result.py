"""What a reconstruction returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from reconstruction.imaging.canvas import Drawing
from reconstruction.imaging.methods import Picture
from reconstruction.imaging.settings import SCAN, Settings
from reconstruction.numerics.blas import one_blas_thread
from reconstruction.posterior.measurements import Outcome
from reconstruction.posterior.transients import Transient
from reconstruction.products import diagnosis, tables
from reconstruction.products.maps import standard_maps
from reconstruction.products.photometry import measure
from reconstruction.products.spectra import SourceSpectrum, event_spectra, source_spectra
from reconstruction.products.transients import transient_table
from reconstruction.products.units import Bands, Conversion, described_bands
from telescope_sim.arrays import Floats
from telescope_sim.display import Listing, counted, html
from telescope_sim.errors import InputError
from telescope_sim.grid import Grid
from telescope_sim.instrument.instrument import Instrument, knows_fine_response
from telescope_sim.observation import Observation
from telescope_sim.observation.intervals import Intervals
from telescope_sim.sources.flux_units import flux_unit
from telescope_sim.values import PHOTON_FLUX, restored

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap, Normalize
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An image, a source list and a background, from `reconstruct`.

    Tables and maps are computed when first asked for.

    Attributes
    ----------
    observation : Observation
        What was imaged. It is None if the result was read from a directory that lacks the counts.
    """

    observation: Observation
    _settings: Settings
    _instrument: Instrument  # with the spectrum that was assumed
    _intervals: Intervals | None
    _outcome: Outcome
    _drawing: Drawing
    _picture: Picture
    _error: Floats | None

    @classmethod
    def read(cls, directory: str | PathLike[str]) -> Self:
        """Reopen the directory that `write` or a command wrote, in this or an earlier release."""
        from reconstruction.products.reading import read_result

        return restored(cls, read_result(Path(directory).expanduser()))

    @cached_property
    def image(self) -> u.Quantity:
        """Flux in each pixel, photons/cm2/s, shape (ny, nx), without the detector background."""
        return self._picture.flux.sum(axis=0).reshape(self.grid.shape) << PHOTON_FLUX

    @cached_property
    def grid(self) -> Grid:
        """The pixels of the image and the maps; ``grid.wcs`` is their WCS."""
        return self._drawing.canvas.grid

    @cached_property
    def sources(self) -> QTable:
        """The point sources detected, the most significant first.

        NAME, RA, DEC, GLON, GLAT, POS_ERR (68% radius), FLUX, FLUX_ERR and SIGNIFICANCE (sigma, at
        one place); with bands also FLUX_<band> and FLUX_ERR_<band>. The errors include confusion
        and the doubt of the spectrum; POS_ERR_STAT and FLUX_ERR_STAT do not. FLAGS has any of
        blend, confused, variable, ambiguous and edge. PAIR_PROB is the probability that the entry
        is a blend of two or more. RATE is the counts/s that it gives on the axis. Several bands
        also give a PHOTON_INDEX and a HARDNESS. These three have errors too, as in RATE_ERR.
        """
        return Listing(tables.source_table(self._outcome, self.observation.band_names), copy=False)

    @cached_property
    def extended(self) -> QTable:
        """The extended sources: as `sources`, with the rms width SIGMA in place of POS_ERR."""
        return Listing(tables.extended_table(self._outcome, self.observation.band_names))

    @cached_property
    @one_blas_thread()
    def transients(self) -> QTable:
        """The bursts and transients, in order of time.

        NAME, RA, DEC, GLON, GLAT, POS_ERR, TSTART and TSTOP on the observation's clock, FLUENCE and
        FLUENCE_ERR between those, SIGNIFICANCE, the SOURCE that it came from if any, and FLAGS:
        ambiguous if it may be from elsewhere, or a flare of the background.
        """
        return Listing(transient_table(self._outcome, self.observation))

    @cached_property
    @one_blas_thread()
    def photometry(self) -> QTable | None:
        """FLUX, FLUX_ERR and a 95% UPPER_LIMIT at each position of the catalog, if one was given.

        Values are NaN where a position was not seen. With an interval these are light curves: a
        row for each position and interval that saw it, with TIME and DURATION. By scan, or without
        a catalog, they include every detection.
        """
        settings, bands = self._settings, self.observation.band_names
        if settings.catalog is None and settings.interval is None:
            return None
        detections = settings.catalog is None or settings.interval == SCAN
        return Listing(measure(self._outcome, bands, self._intervals, detections=detections))

    @cached_property
    @one_blas_thread()
    def maps(self) -> Mapping[str, u.Quantity]:
        """Maps on the grid of the image, by name.

        SIGNIFICANCE (sigma), SENSITIVITY (the 5 sigma flux; NaN where nothing was seen),
        EXPOSURE (cm2 s), CORRELATION (Li & Wu's c*), DIFFUSE (the smooth part of the image) and
        MODEL (the fitted sources and emission); also ERROR with a bootstrap, and IMAGE_<band>.
        """
        maps = standard_maps(self._drawing, self._outcome.significance)
        maps["DIFFUSE"] = self._picture.diffuse.sum(axis=0) << PHOTON_FLUX
        maps["MODEL"] = self._drawing.sky.sum(axis=0) << PHOTON_FLUX
        if self._error is not None:
            maps["ERROR"] = self._error << PHOTON_FLUX
        if len(bands := self.observation.band_names) > 1:
            images = zip(bands, self._picture.flux << PHOTON_FLUX, strict=True)
            maps |= {f"IMAGE_{band}": image for band, image in images}
        return MappingProxyType({name: maps[name].reshape(self.grid.shape) for name in maps})

    @cached_property
    def rows(self) -> QTable:
        """The observation's rows with fitted MODEL and BACKGROUND counts, and RESIDUAL in sigma."""
        return Listing(tables.row_table(self._outcome.fit, self.observation), copy=False)

    @cached_property
    def trace(self) -> QTable:
        """What the search tried, in order; ``result.trace.pprint_all()`` prints it.

        The MOVE, the CHANGE that it proposed, its GAIN in score (deviance), whether it was TAKEN,
        and the number of POINTS in that model.
        """
        return Listing(tables.trace_table(self._outcome.trace))

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting the results, such as a poor fit and its likely cause."""
        settings = self._settings
        warnings = diagnosis.fit_warnings(self._outcome, self._quality)
        warnings += [*self.observation.warnings, *diagnosis.observation_warnings(self.observation)]
        if settings.interval and self.observation.schedule.folded:
            warnings.append(
                "the schedule is folded, so its times are good only to the length of a fold; use "
                "intervals of whole folds, or simulate without fold"
            )
        if settings.interval == SCAN and self._intervals and len(self._intervals.start) == 1:
            warnings.append(
                "the counts are all one scan, with no gap of over an hour; give a file for each "
                "scan, or a length of time as the interval"
            )
        if not (self._picture.converged or settings.iterations):
            iterations = counted(self._picture.iterations, "iteration")
            warnings.append(f"the {settings.method_name} image did not converge in {iterations}")
        return tuple(warnings)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """Version, seed, settings, grid, fit quality and warnings, ready for JSON."""
        settings, grid = self._settings, self.grid
        center = grid.center.spherical
        return {
            "version": version("slatscope"),
            "instrument": self.observation.instrument.name,
            "seed": self.observation.seed,
            "settings": {
                "method": settings.method_name,
                "iterations": settings.iterations,
                "background": settings.background,
                "background_accuracy": settings.background_accuracy,
                "false_alarm": settings.false_alarm,
                "systematic": settings.systematic,
                "known_positions": len(settings.catalog.names) if settings.catalog else 0,
                "interval_s": settings.interval_length,
                "spectrum": settings.spectrum and repr(settings.spectrum),
                "bootstrap": settings.bootstrap,
                "bootstrap_seed": settings.seed,
            },
            "grid": {
                "frame": grid.frame,
                "projection": grid.projection,
                "center_deg": [float(center.lon.deg), float(center.lat.deg)],
                "shape": list(grid.shape),
                "pixel_deg": float(grid.pixel.value),
            },
            "bands": self._bands,
            "fit": self._quality,
            "image": {"converged": self._picture.converged, "iterations": self._picture.iterations},
            "sources": len(self.sources),
            "extended": len(self.extended),
            "transients": len(self.transients),
            "unseen_known_positions": int((~self._outcome.seen).sum()),
            "intervals": len(self._intervals.start) if self._intervals else 0,
            "spectra": {each.file: each.name for each in self._spectra},
            "warnings": list(self.warnings),
        }

    def with_flux_unit(self, unit: Any, *, band: u.Quantity | None = None) -> Self:
        """Return the result with the fluxes of its tables, maps, plots and files in another unit.

        Parameters
        ----------
        unit : str or Unit
            ``"mCrab"``, ``"Crab"``, ``"erg"`` for erg/cm2/s, or any unit of energy flux.
        band : Quantity, shape (2,), optional
            The energies of the counts, if the instrument has no bands.
        """
        if flux_unit(unit) == self.image.unit:
            return self
        if "BAND" in self.rows.colnames and not self._bands:
            raise InputError("the result was saved without its bands' energies; image it again")
        conversion = Conversion.of(self._bands, unit, band)
        if conversion is None or self.image.unit != PHOTON_FLUX:
            raise InputError(f"the result is in {self.image.unit}; convert the one in photons")
        contents = self._contents()
        contents |= {k: conversion.table(v) for k, v in contents.items() if isinstance(v, QTable)}
        maps = conversion.maps({"IMAGE": self.image, **self.maps})
        image = maps.pop("IMAGE")
        return restored(type(self), contents | {"image": image, "maps": MappingProxyType(maps)})

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        map: str = "IMAGE",
        cmap: "str | Colormap | None" = None,
        norm: "str | Normalize | None" = None,
        vmin: u.Quantity | float | None = None,
        vmax: u.Quantity | float | None = None,
        center: SkyCoord | None = None,
        size: u.Quantity | None = None,
        title: str | None = None,
        label: str | None = None,
        colorbar: bool = True,
        marks: bool = True,
        names: bool | Sequence[str] = True,
    ) -> "Axes":
        """Draw the image or a map, with the sources marked.

        Parameters
        ----------
        ax : Axes, optional
            They become sky axes, and are returned. By default a new figure is made.
        map : str
            "IMAGE", or the name of one of the `maps`.
        cmap, norm, vmin, vmax : optional
            As for matplotlib's ``imshow``. The limits are Quantities, or in the map's unit.
        center : SkyCoord, optional
        size : Quantity, optional
            The width of the view, or its width and height. By default it is the whole grid.
        title, label : str, optional
            The title of the axes, and the label of the colour bar.
        colorbar : bool
        marks : bool
            Whether to ring the detections, and to cross the known positions that have none.
        names : bool or sequence of str
            The sources to name. True names the most significant, as long as the map stays clear.
        """
        from reconstruction.products.plots import plot_map

        colors = {"cmap": cmap, "norm": norm, "vmin": vmin, "vmax": vmax, "colorbar": colorbar}
        marking = {"label": label, "marks": marks, "names": names}
        return plot_map(self, ax, map, center=center, size=size, title=title, **colors, **marking)

    def figure(self) -> "Figure":
        """Return the correlation map, the image and the significance map side by side."""
        from reconstruction.products.plots import overview

        return overview(self)

    def plot_light_curve(
        self,
        source: str | None = None,
        ax: "Axes | None" = None,
        *,
        column: str = "FLUX",
        **style: Any,
    ) -> "Axes":
        """Draw one light curve of the `photometry`. A flux below 2 sigma is an upper limit.

        Parameters
        ----------
        source : str, optional
            Its NAME; by default the most significant source.
        ax : Axes, optional
            Several curves may share them. By default a new figure is made.
        column : str
            Any column that has an error, such as ``"FLUX_soft"``.
        **style
            For matplotlib's ``errorbar``, such as `color` and `label`.
        """
        from reconstruction.products.light_curve_plots import plot_light_curve

        return plot_light_curve(self, source, ax, column, **style)

    def light_curve_figure(
        self, sources: Sequence[str] | None = None, *, column: str = "FLUX"
    ) -> "Figure":
        """Return a panel of `plot_light_curve` for each of `sources`.

        By default they are the 24 most significant, without those that are only noise.
        """
        from reconstruction.products.light_curve_plots import light_curve_figure

        return light_curve_figure(self, sources, column)

    def write(self, directory: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write image.fits, sources.ecsv, summary.json, overview.png and more to `directory`."""
        from reconstruction.products.output import write_result

        write_result(self, directory, overwrite=overwrite)

    def __repr__(self) -> str:
        extended = f" and {len(self.extended)} extended" if len(self.extended) else ""
        events = f", {counted(len(self.transients), 'transient')}" if self.transients else ""
        return (
            f"<Result: {counted(len(self.sources), 'source')}{extended}{events}, "
            f"{self.grid.shape[1]} x {self.grid.shape[0]} pixels, chi-squared "
            f"{self._quality['reduced_chi_squared']:.2f} per degree of freedom>"
        )

    def _repr_html_(self) -> str:
        return html(self, self.sources)

    @cached_property
    @one_blas_thread()
    def _quality(self) -> dict[str, Any]:
        return diagnosis.fit_quality(self._outcome)

    @cached_property
    def _bands(self) -> Bands:
        assumed, named = (
            self._settings.spectrum,
            zip(self._outcome.names, self._outcome.spectra, strict=True),
        )
        stated = {name: spectrum for name, own in named if (spectrum := own or assumed)}
        return described_bands(self.observation.instrument.bands, assumed, stated)

    @cached_property
    def _finished_files(self) -> Mapping[str, bytes]:
        """Spectra and figures of events, as files, for a result that no longer has its fit."""
        return {}

    def _contents(self) -> dict[str, Any]:
        """Return all that the result shows, by attribute, so that the fit is no longer needed."""
        lazy = (name for name, each in vars(Result).items() if isinstance(each, cached_property))
        return {name: getattr(self, name) for name in ("observation", *lazy)}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the products, without the matrices and the user's functions that made them."""
        from reconstruction.products.directory import as_png
        from reconstruction.products.output import event_figures

        drawn = {name: as_png(draw()) for name, draw in event_figures(self).items()}
        files = {"_finished_files": {**self._finished_files, **drawn}, "_events": []}
        return _unpickled, (self._contents() | files | {"maps": dict(self.maps)},)

    @cached_property
    def _events(self) -> list[Transient]:
        return self._outcome.transients

    @cached_property
    def _spectra(self) -> list[SourceSpectrum]:
        if self.observation.fine_counts and knows_fine_response(self._instrument):
            return event_spectra(
                self._outcome, replace(self.observation, instrument=self._instrument), self.rows
            )
        return source_spectra(self._outcome)


def _unpickled(contents: dict[str, Any]) -> Result:
    return restored(Result, contents | {"maps": MappingProxyType(contents["maps"])})
