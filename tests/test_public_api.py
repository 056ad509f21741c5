"""The public names, signatures and flags are those of public_api.txt.

After adding to them on purpose, renew that file with ``python -m tests.test_public_api``.
A line that changes or disappears there breaks somebody's script.
"""

import dataclasses
import inspect
from functools import cached_property
from importlib import import_module
from pathlib import Path

import typer

from scenarios.cli import app

PINNED = Path(__file__).with_name("public_api.txt")
PACKAGES = ("telescope_sim", "reconstruction", "scenarios")
# In a docstring, this marks what only the packages use. Sphinx leaves it out of the reference too.
INTERNAL = ":meta private:"


def exports():
    for package in PACKAGES:
        module = import_module(package)
        for name in sorted(module.__all__):
            yield f"{package}.{name}", getattr(module, name)


def members(cls):
    """The public attributes that the project, rather than a library, gives a class."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.partition(".")[0] in PACKAGES:
            found |= vars(base)
    if dataclasses.is_dataclass(cls):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(cls))
    return {
        name: found[name]
        for name in sorted(found)
        if not name.startswith("_") and INTERNAL not in (getattr(cls, name, None).__doc__ or "")
    }


def signature(function):
    """Names, kinds and defaults. Annotations are left out, as they print differently over time."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    # Private parameters mark a class that only the project's own functions build.
    if any(parameter.name.startswith("_") for parameter in parameters):
        return ""
    return str(inspect.Signature(parameters))


def python_lines():
    for name, value in exports():
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        yield name + ("" if is_error else signature(value))
        for attribute, member in members(value).items() if inspect.isclass(value) else ():
            is_method = inspect.isroutine(member) and not isinstance(member, cached_property)
            yield f"{name}.{attribute}" + (
                signature(getattr(value, attribute)) if is_method else ""
            )


def command_lines():
    group = typer.main.get_command(app)
    commands = {"": group} | {f" {name}": group.commands[name] for name in sorted(group.commands)}
    for name, command in commands.items():
        for parameter in command.params:
            words = parameter.metavar or parameter.name
            if parameter.param_type_name == "option":
                words = f"{'/'.join(parameter.opts)} {parameter.metavar or ''}".strip()
            yield f"slatscope{name} {words}"


def test_the_public_interface_is_the_pinned_one():
    pinned = PINNED.read_text(encoding="utf-8").splitlines()
    assert [*python_lines(), *command_lines()] == pinned, __doc__


def test_everything_public_is_documented():
    described = dict(exports())
    for name, value in exports():
        for attribute, member in members(value).items() if inspect.isclass(value) else ():
            if inspect.isroutine(member) or isinstance(member, property):
                described[f"{name}.{attribute}"] = getattr(value, attribute)
    assert [name for name, value in described.items() if not inspect.getdoc(value)] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join([*python_lines(), *command_lines(), ""]), encoding="utf-8")
