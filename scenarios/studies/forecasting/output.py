"""Writing a forecast."""

from functools import partial
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from reconstruction.products.directory import result_directory
from reconstruction.products.healpix import Resampler
from reconstruction.products.output import write_healpix, write_maps, write_summary, write_versioned
from scenarios.studies.forecasting.curve_plots import coverage_figure, proposal_figure
from scenarios.studies.forecasting.plots import sensitivity_figure

if TYPE_CHECKING:
    from scenarios.studies.forecasting.forecast import Forecast

_OF_ALL_SKY = ("healpix.fits", "coverage.png")


def write_forecast(
    forecast: "Forecast", directory: str | PathLike[str], *, overwrite: bool
) -> None:
    """Write the bounds, the maps, the curves and the summary, and then their pictures."""
    grid = forecast.grid
    maps = {"SENSITIVITY": forecast.sensitivity, "CROWDED": forecast.crowded_sensitivity}
    maps = {name: np.where(np.isfinite(flux), flux, np.nan) for name, flux in maps.items()}
    maps["EXPOSURE"] = forecast.exposure
    drawers = {"forecast.png": sensitivity_figure, "curves.png": proposal_figure}
    if grid.is_all_sky:
        drawers["coverage.png"] = coverage_figure
    figures = {name: partial(draw, forecast) for name, draw in drawers.items()}
    with result_directory(directory, figures, overwrite=overwrite, stale=_OF_ALL_SKY) as stage:
        write_versioned(forecast.sources, stage / "forecast.ecsv")
        write_maps(maps, grid, stage / "sensitivity.fits", {})
        if grid.is_all_sky:
            pixels = Resampler(grid)
            sampled = {name: pixels.sample(each.value) * each.unit for name, each in maps.items()}
            write_healpix(sampled, pixels, stage / "healpix.fits", {})
        write_summary(forecast.summary, stage / "forecast.json")
        for name in ("continuum", "lines", "background", "location", "depth", "coverage"):
            write_versioned(getattr(forecast, name), stage / f"{name}.ecsv")
