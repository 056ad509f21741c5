"""The commands ``list`` and ``new``: what is built in, and a file to start from."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from scenarios.cli.common import Overwrite


def list_builtins() -> None:
    """List the built-in scenarios, studies and instruments."""
    from scenarios.library import builtin_names, describe
    from telescope_sim import Instrument

    described = {name: describe(name) for name in builtin_names()}
    width = max(map(len, described))
    for title, command in {"Scenarios": "run", "Studies": "study"}.items():
        typer.secho(f"{title} (slatscope {command} NAME)", bold=True)
        for name, (meant_for, description) in described.items():
            if meant_for == command:
                typer.echo(f"  {name:{width}}  {description}")
        typer.echo()
    typer.secho("Instruments (slatscope instrument NAME)", bold=True)
    for name in Instrument.presets():
        typer.echo(f"  {name:{width}}  {Instrument.load(name).description}")


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Writes NAME.toml.")],
    builtin: Annotated[
        str | None, typer.Option("--from", metavar="NAME", help="Copy this built-in scenario.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented scenario file to edit."""
    from scenarios.library import write_template

    if not name.strip() or name.endswith(("/", ".")):
        raise ValueError(f"{name!r} is not a name for a file; try: slatscope new my-survey")
    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    write_template(path, builtin=builtin, overwrite=overwrite)
    typer.echo(f"Wrote {path}. Edit it, then: slatscope run {shlex.quote(str(path))}")
