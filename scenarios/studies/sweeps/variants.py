"""From a ``[sweep]`` table to the scenarios that it stands for."""

import itertools
import json
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from scenarios.objects import as_text, object_keys
from scenarios.scenario import Scenario
from scenarios.schema import as_list
from scenarios.settings import dotted, plain
from scenarios.studies.sweeps.titles import in_words
from telescope_sim import InputError
from telescope_sim.values import check_keys, label, located

MOST_VARIANTS = 1000
CASE = "case"
#: The axis of ``truth = "each"``.
TOLERANCE = "tolerance"
# Neither a forecast nor a trial depends on these settings.
_UNREAD = (
    "description.",
    "optimize.",
    "study.trials.",
    "study.timeout.",
    "imaging.bootstrap.",
)


class Axis(NamedTuple):
    """The values that one setting takes, or several settings together.

    If the `values` are only names, `meanings` has what the settings are set to for each.
    """

    name: str
    settings: list[str]
    values: list[Any]
    label: str = ""
    meanings: list[Any] | None = None

    @property
    def title(self) -> str:
        """What is varied, in words: the `label`, or else what the setting's key stands for."""
        return self.label or in_words(self.name)

    def column(self) -> Any:
        """Return the values as numbers or a Quantity if they all are such, and else as text."""
        if all(type(value) in (int, float) for value in self.values):
            return np.array(self.values)
        if all(isinstance(value, str) for value in self.values):
            try:
                return u.Quantity([u.Quantity(value) for value in self.values])
            except (TypeError, ValueError):
                pass
        return np.array(self.labels())

    def written(self) -> list[Any]:
        """Return the values as a file can hold them, with each Python object as its label."""
        pairs = zip(self.values, self.labels(), strict=True)
        return [text if [*object_keys(value)] else value for value, text in pairs]

    def labels(self) -> list[str]:
        """Return each value in words. Values of one name are told apart by their place."""
        texts = [_label(as_text(value)) for value in self.values]
        return [text + f" ({n})" * (texts.count(text) > 1) for n, text in enumerate(texts, 1)]


class Variant(NamedTuple):
    """A scenario, and the place of its value on each axis."""

    places: tuple[int, ...]
    label: str
    scenario: Scenario


def is_swept(scenario: Scenario) -> bool:
    """Return whether a scenario stands for several."""
    return bool(scenario.settings.get("sweep") or scenario.settings.get(CASE))


def compares_methods(axes: list[Axis]) -> bool:
    """Return whether variants differ in how their image is made, which no source list shows."""
    return any("imaging.method" in axis.settings for axis in axes)


def axes_of(scenario: Scenario, values: Mapping[str, Any] | None) -> list[Axis]:
    """Return the axes of `values`, or else of the scenario's sweep; its cases are one more."""
    table = scenario.settings.get("sweep", {}) if values is None else values
    with located(scenario.name), located("sweep"):
        if not isinstance(table, Mapping):
            raise InputError('must be a table such as { "schedule.rolls" = [4, 8] }')
        axes = []
        for key, entry in plain(table, lower=False).items():
            is_budget = key.lower() == "truth" and isinstance(entry, str)
            axes += [_tolerances(scenario, entry)] if is_budget else _axes(key, entry)
        if cases := scenario.settings.get(CASE):
            axes.append(Axis(CASE, [], [case["name"] for case in as_list(cases)]))
        if not axes:
            raise InputError('there is nothing to vary; list values, as "schedule.rolls" = [4, 8]')
        if (count := math.prod(len(axis.values) for axis in axes)) > MOST_VARIANTS:
            raise InputError(f"{count:,} variants are above {MOST_VARIANTS:,}; list fewer values")
    return axes


def variants_of(scenario: Scenario, axes: list[Axis]) -> list[Variant]:
    """Return every combination of values, the last axis changing fastest."""
    cases, variants, labels = scenario.cases(), [], [axis.labels() for axis in axes]
    for places in itertools.product(*(range(len(axis.values)) for axis in axes)):
        chosen = [
            (axis, (axis.meanings or axis.values)[place])
            for axis, place in zip(axes, places, strict=True)
        ]
        changes = {setting: value for axis, value in chosen for setting in axis.settings}
        name = ", ".join(each[place] for each, place in zip(labels, places, strict=True))
        base = cases[chosen[-1][1]] if cases else scenario
        with located(f"sweep at {name}"):
            variants.append(Variant(places, name, base.with_settings({"sweep": None, **changes})))
    with located(scenario.name), located("sweep"):
        for number, axis in enumerate(axes):
            _check_effect(axis, number, variants)
    return variants


def _check_effect(axis: Axis, number: int, variants: list[Variant]) -> None:
    """Refuse an axis whose values differ, but leave all that a sweep reads as it is."""
    if not axis.settings or len(set(map(_identity, axis.values))) == 1:
        return
    # The variants that differ along this axis alone have their other places in common.
    alike = defaultdict(set)
    for places, _, scenario in variants:
        read = {
            key: value
            for key, value in dotted(scenario.settings).items()
            if not f"{key}.".startswith(_UNREAD) and value != {}
        }
        alike[places[:number] + places[number + 1 :]].add(_identity(read))
    if all(len(each) == 1 for each in alike.values()):
        raise InputError(
            f"{axis.name} changes nothing: forecasts and trials do not use it, or a later entry of "
            "the sweep replaces it; leave it out, or list it last"
        )


def _identity(settings: Any) -> str:
    """Return text that is the same only for equal settings with the very same Python objects."""
    return json.dumps(settings, default=id)


def _axes(key: str, entry: Any) -> list[Axis]:
    if not (isinstance(entry, dict) and entry.keys() & {"settings", "values"}):
        return [_axis(name, [name], values) for name, values in dotted({key: entry}).items()]
    with located(key):
        check_keys(entry, ["settings", "values", "label"])
        settings = as_list(entry.get("settings", []))
        if not settings or not all(isinstance(setting, str) for setting in settings):
            raise InputError("settings must list the dotted keys that take these values")
        title = label(entry["label"], "label") if "label" in entry else ""
    # The columns of the results are in upper case, and this name joins them.
    return [_axis(key.lower(), settings, entry.get("values"))._replace(label=title)]


def _tolerances(scenario: Scenario, word: str) -> Axis:
    """Return the axis of an error budget: none of the truth, each entry alone, and all of it."""
    if word.lower() != "each":
        raise InputError(f'truth must be "each", for an error budget, or a list; not {word!r}')
    if not (truth := dotted(scenario.settings.get("truth", {}))):
        raise InputError('truth = "each" needs the tolerances in a table [truth]')
    meanings = {"counts": {}, **{key: {key: value} for key, value in truth.items()}}
    meanings |= {"all": truth} if len(truth) > 1 else {}
    return Axis(TOLERANCE, ["truth"], list(meanings), "Cause of error", list(meanings.values()))


def _axis(name: str, settings: list[str], values: Any) -> Axis:
    if not isinstance(values, list) or not values:
        raise InputError(f"{name} must have a list of values, such as [4, 8]")
    if "seed" in map(str.lower, settings):
        raise InputError("the seed cannot be swept, as all variants share it; run more trials")
    return Axis(name, settings, values)


def _label(value: Any) -> str:
    if isinstance(value, dict):
        return str(value.get("name") or " ".join(map(_label, value.values())))
    return " x ".join(map(_label, value)) if isinstance(value, list) else str(value)
