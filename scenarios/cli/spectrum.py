"""The value of ``--spectrum``."""

from pathlib import Path

from scenarios.building import Builder
from scenarios.cli.common import parse_pairs
from scenarios.settings import parse_value
from telescope_sim.sources.spectra import Spectrum
from telescope_sim.values import located


def parse_spectrum(text: str) -> Spectrum:
    """Read a photon index, or a kind of a scenario file and its keys: ``KIND,KEY=VALUE,...``."""
    try:
        table = {"kind": "power-law", "index": float(text)}
    except ValueError:
        kind, *pairs = text.split(",")
        given = parse_pairs(pairs, "--spectrum")
        table = {key.lower(): parse_value(key, value) for key, value in given.items()}
        table["kind"] = kind.strip()
    with located(f"--spectrum {text}"):
        return Builder(Path()).spectrum(table)
