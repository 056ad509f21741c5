"""Writing a forecast."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits

from scenarios.studies.forecasting.plots import plot_sensitivity
from scenarios.studies.output import FORMAT_VERSION, new_figure, save_summary, save_table
from telescope_sim.formats.writing import atomic_directory
from telescope_sim.schedule.table import VERSION_KEY

if TYPE_CHECKING:
    from scenarios.studies.forecasting.forecast import Forecast


def write_forecast(
    forecast: "Forecast", directory: str | PathLike[str], *, overwrite: bool
) -> None:
    """Write the bounds, the maps, the summary and a picture: all of them or none."""
    with atomic_directory(directory, overwrite=overwrite) as stage:
        save_table(forecast.sources, stage / "forecast.ecsv")
        save_summary(forecast.summary, stage / "forecast.json")
        _save_maps(forecast, stage / "sensitivity.fits")
        figure = new_figure(12, 4.8)
        left, right = figure.subplots(1, 2)
        plot_sensitivity(forecast, left).set_title("Background free")
        plot_sensitivity(forecast, right, crowded=True).set_title("Background and sources free")
        figure.savefig(stage / "forecast.png")


def _save_maps(forecast: "Forecast", path: Path) -> None:
    header = forecast.grid.wcs.to_header()
    header["BUNIT"], header[VERSION_KEY] = "photon cm-2 s-1", FORMAT_VERSION
    plain, crowded = (
        np.where(np.isfinite(flux), flux.value, np.nan)
        for flux in (forecast.sensitivity, forecast.crowded_sensitivity)
    )
    maps = [fits.PrimaryHDU(plain, header), fits.ImageHDU(crowded, header, name="CROWDED")]
    fits.HDUList(maps).writeto(path)
