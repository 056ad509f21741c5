"""The layout of a scenario file.

A table with a ``kind`` holds the arguments of one constructor of `telescope_sim`. Its keys, units
and ranges are that constructor's to check, so they are not listed again here.
"""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WrapValidator,
    model_validator,
)
from pydantic_core import ErrorDetails

from reconstruction.constants import BACKGROUND_ACCURACY
from telescope_sim.errors import InputError
from telescope_sim.sky.sky import Sky
from telescope_sim.values import check_keys

FORMAT_VERSION = 1


def as_list(value: Any) -> list[Any]:
    """Let one ``[table]`` stand for a list of one ``[[table]]``."""
    return value if isinstance(value, list) else [value]


Keys = dict[str, Any]
Tables = Annotated[list[Any], BeforeValidator(as_list)]
"""Tables, each of which may also be the Python object that it would describe."""


class _Table(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, table: Any) -> Any:
        check_keys(table, list(cls.model_fields))
        return table


class SkyTable(_Table):
    """``[sky]``: a catalogue, sources given one by one or by their counts, and a glow."""

    catalog: str | None = None
    columns: dict[str, str] | None = None
    units: dict[str, str] | None = None
    default_flux: Any = None
    source: Tables = []
    population: Tables = []
    diffuse: Any = 0
    diffuse_spectrum: Any = None
    cosmic_background: bool | None = None
    flux_factor: float = Field(default=1.0, ge=0, allow_inf_nan=False)


class AttitudeTable(_Table):
    """``[attitude]``: pointing errors that the reconstruction does not know of."""

    jitter: Any = None
    bias: Any = None
    drift: Any = None


class BackgroundModelTable(_Table):
    """``[background_model]``: the counts get a BACKGROUND column with this relative rms error."""

    error: float = BACKGROUND_ACCURACY


class ImagingTable(_Table):
    """``[imaging]``: the arguments of `reconstruct`. Those left out keep its defaults."""

    method: Any = None
    iterations: int | None = None
    grid: Any = None
    pixel: Any = None
    background: str | None = None
    background_accuracy: float | None = None
    false_alarm: float | None = None
    systematic: float | None = None
    catalog: Any = None
    columns: dict[str, str] | None = None
    units: dict[str, str] | None = None
    interval: Any = None
    spectrum: Any = None
    bootstrap: int | None = None
    memory: Any = None
    moves: Any = None


class CaseTable(_Table):
    """``[[case]]``: a variant of the scenario that `run` shows beside the others."""

    name: str
    set: Keys = {}


class _File(_Table):
    version: int = FORMAT_VERSION
    description: str = ""
    seed: int = Field(default=0, ge=0)

    @classmethod
    def check(cls, settings: Mapping[str, Any]) -> Self:
        """Validate the content of a file, and report its first fault in one line."""
        if settings.get("version", FORMAT_VERSION) != FORMAT_VERSION:
            raise InputError(f"format version {settings['version']!r} needs a newer slatscope")
        try:
            return cls.model_validate(dict(settings))
        except ValidationError as error:
            raise InputError(_explain(error.errors()[0])) from None


def _or_sky(value: Any, as_table: Callable[[Any], SkyTable]) -> SkyTable | Sky:
    return value if isinstance(value, Sky) else as_table(value)


class ScenarioFile(_File):
    """A telescope, its schedule and a sky. The studies check their own three tables."""

    instrument: Any
    schedule: Annotated[Tables, Field(min_length=1)]
    sky: Annotated[SkyTable, WrapValidator(_or_sky)] = Field(default_factory=SkyTable)
    background: Tables = []
    background_model: BackgroundModelTable | None = None
    gain: Tables = []
    truth: Keys = {}
    orbit: Any = None
    attitude: AttitudeTable = Field(default_factory=AttitudeTable)
    imaging: ImagingTable = Field(default_factory=ImagingTable)
    case: Annotated[list[CaseTable], BeforeValidator(as_list)] = []
    study: Any = None
    sweep: Any = None
    optimize: Any = None


class ExperimentFile(_File):
    """One of the paper's experiments on plain arrays."""

    experiment: str
    parameters: Keys = {}


_EXPECTED = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "float_type": "a plain number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
}


def _explain(error: ErrorDetails) -> str:
    place = ".".join(str(part + 1) if isinstance(part, int) else part for part in error["loc"])
    if error["type"] in ("missing", "too_short"):
        return f"the key {place!r} is missing"
    if error["type"] == "value_error":
        return f"{place}: {error['ctx']['error']}".removeprefix(": ")
    if error["type"] in _EXPECTED:
        return f"{place} must be {_EXPECTED[error['type']]}, not {error['input']!r:.40}"
    return f"{place} {error['msg'].partition(' ')[2]}, not {error['input']!r:.40}"
