"""What a column's heading means: its standard name, and the unit written into it."""

import re
from dataclasses import dataclass
from functools import lru_cache

from telescope_sim.tables.energy_ranges import unit_alone, without_band
from telescope_sim.tables.frames import FRAME_NOTE
from telescope_sim.units import parse_unit

# In order of preference, without case or punctuation. Names joined by | are equally good, so
# that a table with both is ambiguous.
_ALIASES = {
    "NAME": "SRCNAME SOURCENAME SOURCE OBJECTNAME OBJNAME OBJECT TARGET MAINID IAUNAME ID",
    "RA": "RAICRS RAJ2000 RA2000 RIGHTASCENSION ALPHAJ2000 RAOBJ|RAPNT|RASRC|RATARG RADEG VIEWRA",
    "DEC": "DECICRS DEICRS DECJ2000 DEJ2000 DEC2000 DE2000 DECLINATION DELTAJ2000 DECL DE "
    "DECOBJ|DECPNT|DECSRC|DECTARG DECDEG DEDEG VIEWDECL|VIEWDEC",
    "GLON": "LII GALL GALLON GALLONG GALACTICLONGITUDE GLONG GLONOBJ|GLONPNT L",
    "GLAT": "BII GALB GALLAT GALACTICLATITUDE GLATOBJ|GLATPNT B",
    "ELON": "ECLLON ECLLONG ELONG ECLIPTICLONGITUDE",
    "ELAT": "ECLLAT ECLIPTICLATITUDE",
    "SGL": "SGLON SLON SUPERGALACTICLONGITUDE",
    "SGB": "SGLAT SLAT SUPERGALACTICLATITUDE",
    "FLUX": "PHOTONFLUX PHFLUX",
    "TIME": "TSTART STARTTIME TIMESTART START MET MJD MJDOBS JD UTC DATETIME TIMESTAMP DATEOBS "
    "MJDSTART DATEBEG MJDBEG MJDMID TIMEBINSTART BEGIN TBEG T",
    "STOP": "TSTOP STOPTIME TIMESTOP TEND ENDTIME TIMEEND DATEEND MJDSTOP MJDEND END",
    "EXPOSURE": "XPOSURE EXPTIME EXPOSURETIME TEXP EXPO EXP DURATION",
    "ROLL": "ROLLANGLE ROLLPNT PA PAPNT POSANG POSITIONANGLE ASTPOS",
    "DETECTOR": "DET DETNAM DETNAME DETECTORNAME DETID DETECTORID PCUID",
    "LIVETIME": "LIVE TLIVE",
    "DEADC": "DTCOR DTF LIVEFRACTION LIVEFRAC",
    "FRACEXP": "FRACEXPO FRACEXPOSURE FRACTIONALEXPOSURE EXPFRAC EXPOSUREFRACTION",
    "EMIN": "ELO ELOW ENERGYMIN",
    "EMAX": "EHI EHIGH ENERGYMAX",
    "ENERGY": "",
    "CHANNEL": "PI PHA",
    "TIMEDEL": "BINSIZE BINWIDTH BINLENGTH TIMEBIN TIMEBINSIZE DELTAT DT",
    "Q1": "QX",
    "Q2": "QY",
    "Q3": "QZ",
    "Q4": "QW",
    "PHOTONINDEX": "GAMMA PHOINDEX PHINDEX",
    "BAND": "ENERGYBAND",
    "COUNTS": "COUNT CTS CNTS NCOUNTS",
    "RATE": "COUNTRATE RATE1 NETRATE CPS CTSS CTSSEC COUNTSS COUNTSSEC "
    "COUNTSPERSEC COUNTSPERSECOND",
    "ERROR": "STATERR ERROR1 COUNTSERR COUNTSERROR COUNTERR",
    "QUALITY": "QUAL|QUALITYFLAG|QUALITYFLAGS|QUALFLAG",
    "RATEERR": "RATEERROR",
    "BACKGROUND": "BKG BKGD BG BKGCOUNTS BACKGROUNDCOUNTS BACKV",
}
_MEANINGS = {
    alias: (standard, rank)
    for standard, aliases in _ALIASES.items()
    for rank, equals in enumerate([standard, *aliases.split()])
    for alias in equals.split("|")
}
TEXT_COLUMNS = frozenset({"NAME", "DETECTOR", "BAND"})

TIME_SCALES = ("UTC", "TT", "TAI", "GPS", "TDB")
# These stand where a unit would, and say how an angle or a time is written.
NOTATIONS = frozenset({"HMS", "DMS", "MJD", "JD", "ISO", "MET", *TIME_SCALES})
_SAME_NOTATION = {"HHMMSS": "HMS", "DDMMSS": "DMS", "MJDOBS": "MJD", "ISOT": "ISO"}
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
# Where a word begins: after a separator, or where the letter case turns, as in camelCase or RAh.
_WORD_START = re.compile(r"^|(?<=[_/, .])(?=[^_/, .])|(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[a-z]+$)")
_LOOSE_PREFIX = re.compile(
    r"(?<![a-z])(m|u|k|milli|micro)[-_ .](?=crab|s(ec\w*)?\b)", re.IGNORECASE
)
_SCALE = re.compile(r"(?<![a-z])e[-+_]?\d|10(\^|\*\*)", re.IGNORECASE)
_POWER_OF_TEN = re.compile(r"[x\xd7]? ?(1[eE]|10 ?(\^|\*\*|(?=⁻)))[-+\u2212⁻{(]*[\d⁰¹²³⁴-⁹]+[})]?")
FLUX_HINT = re.compile(
    r"""(?:\b[mu]|milli|micro|\bin\ )crabs?\b | \b(?:ergs?|[mu]?Jy|cgs|ufu)\b | units\ of
    | W/m | \bm[\^*]*-?2\b | /keV | keV[\^*]*-1 | \b(?:counts?|cts)/s(?!.*cm) | \Acount\ rate
    | \b10(?:\^|\*\*)\S+ | (?<![\d.])1e-\d+ | flux\ ?[x\xd7*]\ ?10+
    | \blog(?:10)?\W+(?:of\W+)?flux""",
    re.IGNORECASE | re.VERBOSE,
)
"""Words that show fluxes to be other than photons/cm2/s: a unit, a scale or a logarithm.

A bare "Crab" is more often the source.
"""

_LONGEST = 200  # characters; what is longer is prose or damage, and would be slow to take apart
_OTHER_FRAME = 100  # The rank of positions that need converting: after all that do not.


@dataclass(frozen=True)
class _Kind:
    """Patterns for the units of one kind of column.

    The end of a heading is its unit only if it is `sure`: FLUX_S is not in seconds, and TIME_MIN
    is not in minutes. A word that is `doubtful` shows that some unit is meant, but not which.
    """

    sure: str
    doubtful: str


_ANGLE = _Kind(r"deg(ree)?s?|rad(ian)?s?|°|hms|dms|arc(min|sec)s?|h|hrs?|hours?", r"mas|mrad")
_TIME = _Kind(
    r"[mku]?s(ec)?s?|(milli|micro)?seconds?|minutes|h|hrs?|hours?|d|days?|m?jd|iso|utc|tt|tai|tdb|met",
    r"mins?|ns|yrs?|years?|ticks?|[bhtr]m?jd|unix|gps",
)
_FLUX = _Kind(
    r"[-+\de. ]*(m|milli|u|micro)?crabs?|.*cm.*",
    r".*(cra?b|erg(?!y)|cm\W?\d|jy|cgs).*|[fpnum]w|w?m2|milli|micro|ufu|uhuru|cps|cts|counts?|mag|(log|lg).*",
)
_KINDS = {
    **dict.fromkeys(["RA", "DEC", "GLON", "GLAT", "ELON", "ELAT", "SGL", "SGB", "ROLL"], _ANGLE),
    **dict.fromkeys(["TIME", "STOP", "EXPOSURE", "LIVETIME", "TIMEDEL"], _TIME),
    **dict.fromkeys(["ENERGY", "EMIN", "EMAX"], _Kind(r"k?ev|(?-i:[MG]eV)", r"[mg]ev")),
    "RATE": _Kind(r"(c|cts?|counts?)?[/ ]?(per )?[mk]?s(ec)?", r"min|minute|hour|cm2"),
    "FLUX": _FLUX,
}


@dataclass(frozen=True)
class Heading:
    """A column's standard name, how good a match it is (0 is best), and its unit or notation."""

    name: str
    rank: float
    unit: str

    @property
    def known(self) -> bool:
        """Whether this is one of the columns of catalogues, pointings and observations."""
        return self.name in _ALIASES


def key(text: str) -> str:
    """A name without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", text).upper()


def notation(text: str) -> str | None:
    """Which of `NOTATIONS` a unit's text stands for, if any. A time scale may follow MJD or JD."""
    name = re.sub(rf"(?<=JD)(START|BEG|MID|STOP|END)?({'|'.join(TIME_SCALES)})?$", "", key(text))
    name = _SAME_NOTATION.get(name, name)
    return name if name in NOTATIONS else None


def is_unit(text: str) -> bool:
    """Whether a cell could belong to a row of units."""
    text = text.strip()
    if notation(text) or (FRAME_NOTE.fullmatch(text) and not text[0].isdigit()):
        return True
    try:
        parse_unit(unit_alone(text))
    except ValueError:
        return False
    return not re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", text)


@lru_cache(maxsize=4096)
def parse_heading(text: str) -> Heading:
    """Understand headings such as ``RAJ2000``, ``Dec (B1950) [deg]`` or ``exposure_ks``."""
    if len(text) > _LONGEST:
        return Heading(key(text), 0, "")
    plain = _plain(text)
    unit = _bracketed_unit(plain)
    bare = _BRACKETS.sub("", plain).strip()
    name, rank, tail = _meaning(bare, with_unit=not unit)
    if name not in _ALIASES:
        position = _meaning(FRAME_NOTE.sub("", bare), with_unit=not unit)
        if _KINDS.get(position[0]) is _ANGLE:
            name, rank, tail = position
    if re.search(r"B?19\d\d|FK4", text, re.IGNORECASE) and _KINDS.get(name) is _ANGLE:
        rank += _OTHER_FRAME
    if name in ("TIME", "STOP") and notation(bare) in ("MJD", "JD"):
        unit = _julian_unit(bare, unit)
    # VizieR adds _RAJ2000 in degrees beside a catalogue's own RAJ2000.
    return Heading(name, rank - 0.5 * (rank > 0 and text.startswith("_")), unit or tail)


def unit_in(text: str, name: str) -> str:
    """The unit in a heading of any wording, which the user chose for the standard column `name`.

    If the heading seems to hold a unit that cannot be made out, that is the whole heading.
    """
    if name not in _KINDS:
        return ""
    kind, bare = _KINDS[name], _BRACKETS.sub("", _plain(text)).strip("_ ")
    starts = [match.start() for match in _WORD_START.finditer(bare)]
    unit, head = "", bare
    for start in starts:
        if unit := _as_unit(bare[start:], kind):
            head = bare[:start]
            break
    words = re.split(r"[-_/, .]+", _WORD_START.sub(" ", head).strip())
    # Single letters, like the d of d_time, are more often initials than units.
    hint = re.compile(f"(?=..)(?:{kind.sure}|{kind.doubtful})", re.IGNORECASE)
    doubtful = _SCALE.search(head) or any(map(hint.fullmatch, words))
    # The m of FmCrab is a prefix, and that of NormCrab is not.
    return f"in {text}" if doubtful or (unit[:4] == "Crab" and head[-1:] in ("m", "u")) else unit


def unit_described(text: str, name: str) -> str:
    """The unit in prose such as ``[mCrab] flux`` or ``time in days``, about the column `name`.

    If the prose hints at a unit or a scale of flux that is not plain, all of it is returned, as a
    unit that has to be asked for.
    """
    if name not in _KINDS or len(text) > _LONGEST:
        return ""
    plain = _plain(text)
    phrases = [square or rounded for square, rounded in _BRACKETS.findall(plain)]
    phrases += re.findall(r"\bin (?:units of )?(.+?)(?: since .*| \(.*|[,;].*|\.?$)", plain)
    phrase = next((each for each in phrases if _as_unit(each.strip(), _KINDS[name])), "")
    rest = re.sub(f"(units of )?{re.escape(phrase)}", "", plain) if phrase else plain
    doubtful = name == "FLUX" and FLUX_HINT.search(rest)
    return text if doubtful else _as_unit(phrase.strip(), _KINDS[name])


def _plain(text: str) -> str:
    """A heading without its range of energies, and with a prefix joined to its unit."""
    return _LOOSE_PREFIX.sub(r"\1", without_band(text))


def _bracketed_unit(heading: str) -> str:
    """The unit in the brackets of a heading, apart from any notes on the frame.

    Only a power of ten multiplies another bracket. The (2) of a footnote or the (1 keV) of a
    band must not, so a semicolon makes such a unit one that has to be asked for.
    """
    notes = (FRAME_NOTE.sub("", "".join(groups)) for groups in _BRACKETS.findall(heading))
    parts = [part for note in notes if (part := re.sub(r"^in\b", "", note.strip(",; ")).strip())]
    return (" " if any(map(_POWER_OF_TEN.fullmatch, parts)) else "; ").join(parts)


def _meaning(text: str, *, with_unit: bool) -> tuple[str, float, str]:
    """The standard name and the rank of a heading without brackets, and the unit that ends it."""
    if key(text) in _MEANINGS:
        name, rank = _MEANINGS[key(text)]
        return name, rank, ""
    for cut in range(1, len(text)) if with_unit else ():
        name, rank = _MEANINGS.get(key(text[:cut]), ("", 0))
        parted = re.fullmatch(r"([_/, ]*(?:[Ii][Nn](?:[_ ]|(?=[A-Zm])))?)(.+)", text[cut:])
        # Without a separator, the last letters of another word could pass for a short unit.
        apart = parted and (parted[1] or len(parted[2]) > 2 or _WORD_START.match(text, cut))
        if name in _KINDS and parted and apart and (unit := _as_unit(parted[2], _KINDS[name])):
            return name, rank + 0.25, unit
    return key(text), 0, ""


def _as_unit(tail: str, kind: _Kind) -> str:
    """The unit that the end of a heading spells, with underscores for slashes; or else nothing."""
    scale, rest = re.findall(r"^(?:(\d[\d.]*[eE]?[-+]\d+)[_ ]?)?(.*)", tail, re.DOTALL)[0]
    separator = " " if "-" in rest or "per" in rest.lower() else "/"
    unit = f"{scale} {rest.replace('_', separator)}".strip()
    return unit if re.fullmatch(kind.sure, unit, re.IGNORECASE) and is_unit(unit) else ""


def _julian_unit(bare: str, unit: str) -> str:
    """The unit of a column headed MJD or JD, which keeps a time scale or an offset beside it."""
    return bare if key(unit) in ("", "D", "DAY", "DAYS", key(bare)) else f"{bare} {unit}"
