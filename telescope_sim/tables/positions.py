"""Which pair of a table's columns holds the positions, and in what frame."""

import re
from collections.abc import Mapping
from typing import Any

from astropy.coordinates import BaseCoordinateFrame

from telescope_sim.errors import InputError
from telescope_sim.files.notices import warn
from telescope_sim.tables.columns import Columns
from telescope_sim.tables.frames import FRAME_NOTE, frame_of
from telescope_sim.tables.headings import parse_heading

# In order of preference, with the system that the names themselves imply.
PAIRS = {
    ("RA", "DEC"): "",
    ("GLON", "GLAT"): "galactic",
    ("ELON", "ELAT"): "ecliptic",
    ("SGL", "SGB"): "supergalactic",
}
_FIRST_FRAME = re.compile(
    rf"(?:FK[45]\W+(?:equinox\W+)?)?(?:{FRAME_NOTE.pattern})|\(19\d\d(?:\.\d)?\)", re.IGNORECASE
)
_OLD_EQUINOX = re.compile(
    r"\bFK4\b|\bB19\d\d|(?:equinox|epoch|coord\w*|positions?)\W+(?:of )?1950"
    r"|1950[.0]*\W+(?:coord|position|equinox)\w*",
    re.IGNORECASE,
)
_OTHER_SYSTEM = re.compile(r"(?:super_?)?gal(?:actic)?(?![a-z])|ecl(?:iptic)?(?![a-z])", re.I)
_USUAL_EQUINOX = re.compile(r"[BJ]?(1900|1950|2000)(\.0*)?")
_ONE_FRAME = "convert the positions to one frame and equinox, or split the table"


def position_pairs(columns: Columns) -> list[tuple[str, str]]:
    """The names of each longitude and latitude that a table has, the user's choice first."""
    pairs = [pair for pair in PAIRS if all(map(columns.has, pair))]
    return sorted(pairs, key=lambda pair: not any(map(columns.is_chosen, pair)))


def position_columns(columns: Columns) -> tuple[str, str]:
    """The names of the longitude and the latitude to use."""
    if not (pairs := position_pairs(columns)):
        begun = next((pair for pair in PAIRS if columns.has(pair[0])), ("RA", "DEC"))
        missing = next(name for name in begun if not columns.has(name))
        raise columns.missing(missing, "positions are RA and DEC, or GLON and GLAT")
    return pairs[0]


def check_north(columns: Columns) -> None:
    """Warn if positions in several frames leave open from which north a roll is counted."""
    used, *others = position_pairs(columns)
    if others and not any(map(columns.is_chosen, used)):
        north, other = PAIRS[used] or "equatorial", others[0][0]
        choice = columns.wording.for_column(other, columns.match(other)[0].heading)
        warn(
            columns.label,
            f"beside both {used[0]} and {other}, ROLL is counted from {north} north; "
            f"choose the other frame {choice}",
        )


def frame_of_columns(columns: Columns, meta: Mapping[str, Any]) -> BaseCoordinateFrame:
    """The frame of the positions. What the columns say outranks what the whole table says."""
    pair = position_columns(columns)
    found = [columns.match(name)[0] for name in pair]
    system = PAIRS[pair] or _system_in(found[0].heading)
    # A bare "ecliptic", as from a UCD, leaves the equinox to what follows.
    stated = [column.frame for column in found if column.frame not in ("", system)]
    if system.endswith("galactic"):
        return _agreed([system, *filter(_OTHER_SYSTEM.match, stated)], columns.label)
    stated += [f"{system} {notes}" for each in found if (notes := _notes(each.heading))]
    # Only the first frame in a description is the column's: another may be that of its origin.
    described = (_FIRST_FRAME.search(_without_epoch(column.description)) for column in found)
    stated = stated or [f"{system} {_notes(note[0])}" for note in described if note][:1]
    return _agreed(stated or [_shared_frame(columns, meta, system)], columns.label)


def _shared_frame(columns: Columns, meta: Mapping[str, Any], system: str) -> str:
    """The frame in the keywords, or in the columns that stand for them where there is no header."""
    names = ["EQUINOX", "RADESYS", "COORDSYS", "FRAME"]
    # Other values of EPOCH are the dates of observations, and a FRAME may be a frame's number.
    if columns.has("EPOCH") and all(
        map(_USUAL_EQUINOX.fullmatch, map(str, columns.values("EPOCH")))
    ):
        names.append("EPOCH")
    if columns.has("FRAME") and columns.values("FRAME").dtype != object:
        names.remove("FRAME")
    own = {name: value for name in names if (value := columns.constant(name, _ONE_FRAME))}
    header = own if own.keys() & {"EQUINOX", "EPOCH"} else {**meta, **own}
    named = str(header.get("COORDSYS") or header.get("FRAME") or "").strip()
    if FRAME_NOTE.match(named):
        header = {"RADESYS": named, **header}
    elif other := _OTHER_SYSTEM.match(named):
        words = named if other[0].upper() != "GAL" else "galactic"
        heading = columns.match(position_columns(columns)[0])[0].heading
        if parse_heading(heading).name != "RA" and system in ("", _system_in(other[0])):
            return f"{words} {header.get('EQUINOX') or ''}"
        if not system and len(position_pairs(columns)) == 1:
            problem = f"the frame is given as {named}, but {heading} names a right ascension"
            remedy = "head the columns like GLON or ELON, or delete the frame if it is wrong"
            raise InputError(f"{columns.label}: {problem}; {remedy}")
    return f"{system} {table_frame(header, columns.label)}"


def _agreed(stated: list[str], label: str) -> BaseCoordinateFrame:
    try:
        first, *others = map(frame_of, stated)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if not all(map(first.is_equivalent_frame, others)):
        names = " and ".join(dict.fromkeys(words.strip() for words in stated))
        raise InputError(f"{label}: the positions are said to be in {names}; correct one")
    return first


def table_frame(meta: Mapping[str, Any], label: str) -> str:
    """The words of RADESYS and EQUINOX, or of their older names RADECSYS and EPOCH."""
    system = meta.get("RADESYS") or meta.get("RADECSYS") or ""
    equinox = meta.get("EQUINOX") or ""
    epoch = re.fullmatch(r"[BJ]?((?:1[89]|20)\d\d(?:\.\d*)?)", str(meta.get("EPOCH")).strip())
    if epoch and not equinox and str(system).upper() != "ICRS":
        # The keyword had lost that meaning before anybody used an equinox later than J2000.
        equinox = epoch[0] if float(epoch[1]) <= 2000 else ""
        if float(epoch[1]) not in (1950, 2000):
            taken = "is" if equinox else "is not"
            warn(label, f"EPOCH = {epoch[0]} {taken} taken as the equinox; state that as EQUINOX")
    if not (system or equinox) and (old := _OLD_EQUINOX.search(str(meta.get("COMMENTS")))):
        raise InputError(
            f"{label}: a comment mentions {old[0]}, but no equinox is stated; give the keyword "
            "EQUINOX (in text, a first line '# EQUINOX = 1950' or '# EQUINOX = 2000')"
        )
    return f"{system} {equinox}"


def _system_in(heading: str) -> str:
    """The system that a heading names, for a column that the user chose as RA."""
    by_name = {longitude: system for (longitude, _), system in PAIRS.items()}
    words = set(re.findall(r"[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower()))
    named = (system for system in PAIRS.values() if words & {system, system[:3]})
    return by_name.get(parse_heading(heading).name) or next(named, "")


def _notes(heading: str) -> str:
    notes = FRAME_NOTE.findall(_without_epoch(heading))
    notes = notes or re.findall(r"\((19\d\d(?:\.\d)?)\)", heading)
    return " ".join(notes) or ("B1950" if re.search(r"(?<![\d.])50(?!\d)", heading) else "")


def _without_epoch(text: str) -> str:
    """A Julian epoch dates a moving star's position, and says nothing of the frame."""
    return re.sub(r"\bep(och)?\W*J?(19[89]|20\d)\d[.\d]*", "", text, flags=re.IGNORECASE)
