"""How the results of all variants make one table, and how a saved one is taken apart again."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from scenarios.studies.campaigns.campaign import reopened, tables_of
from scenarios.studies.sweeps.variants import Axis
from telescope_sim.display import Listing
from telescope_sim.values import PHOTON_FLUX

_FLUXES_OF_TRIALS = ("ghost", "found_flux_50", "found_flux_90")
#: The figures of a whole variant: their column, their key in a summary, and their unit.
FIGURES = {
    "MEDIAN_SENSITIVITY": ("median_sensitivity", PHOTON_FLUX),
    "WORST_SENSITIVITY": ("worst_sensitivity", PHOTON_FLUX),
    "PAIR_FLUX": ("pair_flux", PHOTON_FLUX),
    "RESOLUTION": ("resolution_deg", u.deg),
    "AMBIGUITY": ("ambiguity", 1),
    "FLUX_50": ("flux_50", PHOTON_FLUX),
    "SYSTEMATIC_FLOOR": ("systematic_floor", PHOTON_FLUX),
    "LIMITING_FLUX": ("limiting_flux", PHOTON_FLUX),
    "CONFUSION_LIMIT": ("confusion_limit", PHOTON_FLUX),
    **{
        (key + end).upper(): (key + end, unit)
        for key, unit in {"false_rate": 1, **dict.fromkeys(_FLUXES_OF_TRIALS, PHOTON_FLUX)}.items()
        for end in ("", "_low", "_high")
    },
}


def stacked(variants: QTable, tables: Sequence[QTable]) -> QTable:
    """Return the tables one below another, each row after that of its variant."""
    repeated = variants[np.repeat(np.arange(len(tables)), [len(table) for table in tables])]
    # Variants may differ in their bands, and so in their columns.
    columns = {name: column for each in tables for name, column in each.columns.items()}
    joined = {
        name: np.concatenate(
            [
                each[name]
                if name in each.columns
                else np.full(len(each), np.nan) * (like.unit or 1)
                for each in tables
                if len(each) or name in each.columns
            ]
        )
        for name, like in columns.items()
    }
    return Listing({**repeated.columns, **joined})


def read_sweep(directory: Path) -> dict[str, Any]:
    """Return the attributes of the sweep in a directory."""
    from reconstruction.products.reading import read_saved_table, read_summary, reading

    summary = read_summary(directory, "swept")
    table = read_saved_table(directory / "sweep.ecsv")
    with reading(directory):
        titles, settings = summary.get("titles", {}), summary.get("swept_settings", {})
        axes = [
            Axis(name, settings.get(name, [name]), values, titles.get(name, ""))
            for name, values in summary["swept"].items()
        ]
        own = table.colnames[: table.colnames.index("NAME") if "NAME" in table.colnames else None]
        variants = table[own][np.unique(table["VARIANT"], return_index=True)[1]]
        summaries = summary.get("campaigns") or _summaries(summary, variants)
        names = {name for each in summaries for name in tables_of(each)} - {"statistics"}
        saved = {
            name: read_saved_table(directory / f"{name}.ecsv")
            for name in names
            if name == "trials" or (directory / f"{name}.ecsv").exists()
        }
        keys, campaigns = own[: 1 + len(axes)], []
        for n, each in enumerate(summaries):
            tables = {
                name: _rows_of(n, saved[name], keys) for name in saved.keys() & tables_of(each)
            }
            campaigns.append(reopened(each, tables | {"statistics": _statistics(n, table, own)}))
        failures = {n: each.failures for n, each in enumerate(campaigns) if each.failures}
        curves = directory / "continuum.ecsv"
        return {
            "continuum": read_saved_table(curves) if curves.exists() else QTable(),
            "scenario": None,
            "forecasts": (),
            "campaigns": tuple(campaigns),
            "table": table,
            "variants": variants,
            "summary": summary | {"failures": failures},
            "warnings": tuple(summary["warnings"]),
            "_axes": axes,
            "_settings": variants[keys],
        }


def _rows_of(variant: int, table: QTable, shared: Sequence[str]) -> QTable:
    """Return one variant's rows of a `stacked` table, without the columns that they share."""
    return table[[name for name in table.colnames if name not in shared]][
        table["VARIANT"] == variant
    ]


def _statistics(variant: int, table: QTable, shared: Sequence[str]) -> QTable:
    """Return the statistics of a variant's sources, without the blank row of one that has none."""
    if "NAME" not in table.colnames:
        return Listing({"NAME": np.array([], str), "FORECAST_SIGNIFICANCE": []})
    rows = _rows_of(variant, table, shared)
    return rows[rows["NAME"] != ""]


def _summaries(summary: Mapping[str, Any], variants: QTable) -> list[dict[str, Any]]:
    """Return the summary of each campaign from its figures, as earlier releases kept no more."""
    shared = {key: summary[key] for key in ("version", "scenario", "seed", "trials")}
    figures = {
        key: variants[name].value for name, (key, _) in FIGURES.items() if name in variants.columns
    }
    return [
        shared
        | {key: float(values[n]) for key, values in figures.items()}
        | {"failures": summary["failures"].get(str(n), {}), "warnings": []}
        for n in range(len(variants) if summary["trials"] else 0)
    ]
