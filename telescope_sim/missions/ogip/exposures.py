"""The time in which a row was exposed, and the part of it in which the detector was live.

A file may state either in several ways at once. Each correction is taken once, and statements
that contradict one another are refused.
"""

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.files.notices import warn
from telescope_sim.tables.keywords import header_flag, header_number
from telescope_sim.tables.stamps import first_series
from telescope_sim.tables.table import InputTable

_ROUNDING = 0.01  # By this share two statements of one time may differ, as when printed briefly.


def states_exposure(table: InputTable) -> bool:
    """Whether a column says how much of each row was exposed."""
    return any(map(table.has, ("FRACEXP", "ONTIME", "EXPOSURE")))


def exposed_time(table: InputTable, width: Floats) -> Floats:
    """The seconds of each row, of length `width`, in which the detector was switched on."""
    if table.has("FRACEXP"):
        return width * _fraction(table, "FRACEXP")
    if table.has("ONTIME"):
        return _part_of(width, table, "ONTIME")
    if not table.has("EXPOSURE"):
        return width
    exposure, live = _part_of(width, table, "EXPOSURE"), _stated_fraction(table)
    if live is None:
        return exposure
    # OGIP's EXPOSURE has the dead time taken off already, which shows in the usual row.
    whole = np.divide(exposure, live, out=np.zeros_like(width), where=live > 0)
    misfits = (np.median(np.abs(each - width)) for each in (whole, exposure))
    return np.minimum(whole, width) if next(misfits) < next(misfits) / 2 else exposure


def live_time(table: InputTable, width: Floats, exposure: Floats) -> Floats | None:
    """The seconds of each `exposure` that dead time leaves; None if the file does not tell."""
    stated = {}
    if table.has("LIVETIME"):
        stated["LIVETIME"] = _part_of(exposure, table, "LIVETIME")
        # No detector is dead for over half of every row, if the numbers could be shares instead.
        if not table.unit("LIVETIME") and 0 < stated["LIVETIME"].max() <= 1 < exposure.max() / 2:
            wording = table.choices.wording
            raise InputError(
                f"{table.label}: LIVETIME has no unit, and is never above 1; if it is a share of "
                f"the exposure, say so {wording.for_column('DEADC', table.heading('LIVETIME'))}, "
                f"or else give its unit {wording.for_unit('LIVETIME', 's')}"
            )
    if table.has("DEADC"):
        stated["DEADC"] = exposure * _fraction(table, "DEADC")
    if table.has("EXPOSURE"):
        column = table.numbers("EXPOSURE", u.s, blank=0)
        if not any(np.allclose(column, each, rtol=_ROUNDING) for each in (width, exposure)):
            stated["EXPOSURE"] = _part_of(exposure, table, "EXPOSURE")
    if not stated:
        fraction = live_fraction(table, exposure[first_series(table)].sum())
        if fraction is None:
            table.refuse_unapplied_dead_time()
        return None if fraction is None else exposure * fraction
    (first, live), *others = stated.items()
    for name, other in others:
        agree = np.isclose(other, live, rtol=_ROUNDING)
        table.require(agree, name, f"contradicts {first}; delete the column that is wrong")
    return live


def live_fraction(table: InputTable, exposed: float) -> float | None:
    """The live share of the `exposed` seconds of a whole table, if its header tells."""
    meta, label = table.meta, table.label
    on, live, net = (header_number(meta, key, label) for key in ("ONTIME", "LIVETIME", "EXPOSURE"))
    net = net or (header_number(meta, "XPOSURE", label) or 0) * table.clock.unit
    fraction, total = _keyword_fraction(table), live or net
    if fraction and on and live and abs(live / on - fraction) > _ROUNDING:
        problem = f"DEADC is {fraction:g}, but LIVETIME over ONTIME is {live / on:.3g}"
        raise InputError(f"{label}: {problem}; delete the keyword that is wrong")
    if on and on < (1 - _ROUNDING) * exposed:
        problem = f"the rows are exposed for {exposed:g} s, but the keyword ONTIME is {on:g} s"
        remedy = "if the rest was lost, add a GTI table or a column FRACEXP, or else delete ONTIME"
        raise InputError(f"{label}: {problem}; {remedy}")
    if fraction is None and total and (on or live):
        fraction = min(total / (on or exposed), 1.0)
        if not on and fraction < 1 - _ROUNDING:
            warn(label, f"LIVETIME is taken as {fraction:.1%} of every row; if not, add ONTIME")
    elif fraction is None and total and total < (1 - _ROUNDING) * exposed:
        raise InputError(
            f"{label}: the keyword EXPOSURE is below the rows' {exposed:g} s; if dead time is the "
            f"cause, add the keyword DEADC = {total / exposed:.4g}, and if gaps are, add a GTI "
            "table; or else delete EXPOSURE"
        )
    elif fraction is None and meta.get("DEADTIME"):
        problem = "the keyword DEADTIME may be seconds, a share or a time for each event"
        remedy = "give the live share as the keyword DEADC, or delete it to use the dead_time"
        raise InputError(f"{label}: {problem}; {remedy} of the instrument")
    if fraction is None or np.isclose(fraction, 1, rtol=1e-6):
        return 1.0 if header_flag(meta, "DEADAPP") else None
    # If the rows add up to the live total, their exposures have the dead time taken off already.
    return (
        1.0 if total and abs(exposed - total) < abs(exposed * fraction - total) / 10 else fraction
    )


def counting_time(table: InputTable, exposure: Floats, live: Floats | None) -> Floats:
    """The seconds that a table's rates are per: the live time if they are corrected (DEADAPP)."""
    if live is None:
        return exposure
    corrected = header_flag(table.meta, "DEADAPP")
    if corrected is None and table.has("RATE") and not np.allclose(live, exposure):
        rate = np.nan_to_num(table.numbers("RATE", u.Hz, blank=np.nan))
        corrected = is_whole(rate * live)
        if corrected == is_whole(rate * exposure):
            raise InputError(
                f"{table.label}: nothing tells whether RATE is corrected for dead time; say so "
                "with the keyword DEADAPP (in text, a first line '# DEADAPP = T' or "
                "'# DEADAPP = F')"
            )
    return live if corrected else exposure


def is_whole(counts: Floats) -> bool:
    """Whether these are whole numbers, but for the rounding of single-precision rates."""
    return bool(np.allclose(counts, np.rint(counts), rtol=1e-5, atol=1e-3))


def _stated_fraction(table: InputTable) -> Floats | None:
    if table.has("DEADC"):
        return _fraction(table, "DEADC")
    fraction = _keyword_fraction(table)
    return None if fraction is None else np.full(len(table), fraction)


def _keyword_fraction(table: InputTable) -> float | None:
    for keyword in ("DEADC", "DTCOR"):
        if fraction := header_number(table.meta, keyword, table.label):
            if not 0 < fraction <= 1:
                raise InputError(
                    f"{table.label}: {keyword} is {fraction:g}, but must be from 0 to 1"
                )
            return fraction
    return None


def _fraction(table: InputTable, name: str) -> Floats:
    fraction = table.numbers(name, u.one, blank=0)
    table.require((fraction >= 0) & (fraction < 1 + _ROUNDING), name, "must be from 0 to 1")
    return np.minimum(fraction, 1)


def _part_of(whole: Floats, table: InputTable, name: str) -> Floats:
    part = table.numbers(name, u.s, blank=0)
    fits = (part >= 0) & (part <= (1 + _ROUNDING) * whole)
    table.require(fits, name, "must lie between 0 and the row's exposure; check its unit")
    return np.minimum(part, whole)
