"""Changing a setting of an instrument, whose detectors may share their keys."""

from typing import Any

from scenarios.schema import as_list
from scenarios.settings import assign, pick, plain
from telescope_sim.errors import InputError

_DEFAULTS = "detector_defaults"


def assign_in_instrument(table: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted `key` in the content of an instrument file, or remove it if `value` is None.

    A change of the defaults reaches every detector that does not state the key itself. A change of
    one detector reaches no other, even if it is of a part that they had shared.
    """
    for name in table.keys() & {"band", "detector"}:
        table[name] = as_list(table[name])
    if not all(
        isinstance(each, dict) for each in [*table.get("detector", []), table.get(_DEFAULTS, {})]
    ):
        raise InputError(f"each detector, and {_DEFAULTS}, must be a table")
    first, _, rest = key.partition(".")
    if first.lower() == "detector" and rest and "detector" in table:
        _stop_sharing(table, rest, is_removed=value is None)
    assign(table, key, value)
    if first.lower() == _DEFAULTS and value is not None and table.get("detector"):
        whole = table[_DEFAULTS] if isinstance(table[_DEFAULTS], dict) else []
        for name in [rest.partition(".")[0].lower()] if rest else whole:
            if all(name in detector for detector in table["detector"]):
                raise InputError(
                    f"every detector states its own {name}, so this default would change nothing; "
                    f"set instrument.detector.*.{name} instead"
                )


def _stop_sharing(table: dict[str, Any], key: str, *, is_removed: bool) -> None:
    """Give the detectors that `key` picks their own copy of the default that it is to change."""
    detectors, defaults = table["detector"], table.get(_DEFAULTS, {})
    places, rest = pick(detectors, key)
    name, _, within = rest.lower().partition(".")
    if name in defaults:
        # A detector can be without a key only if there is no default for it.
        if is_removed and not within:
            places, shared = list(range(len(detectors))), defaults.pop(name)
        else:
            shared = defaults[name]
        for place in places:
            detectors[place].setdefault(name, plain(shared))
