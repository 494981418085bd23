"""The command that shows how a file is read."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridsettle.cli.console import SitePath, complain, say, show

if TYPE_CHECKING:
    from gridsettle.operations.inspect import Inspection

MOST_ROWS = 40


def inspect(
    site: SitePath,
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A delivery, in the site or not, or one of the site's networks."
        ),
    ],
    inbox: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="meter, prices or scada. Default: the one it is in, or that its header suggests.",
        ),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="List every meter and every quarantined row.")
    ] = False,
) -> None:
    """Show how a file is read, what it gives and what is left out. Changes nothing."""
    from gridsettle.operations.inspect import inspect_file
    from gridsettle.site.folder import Site

    refused = False
    for inspection in inspect_file(Site.at(site), file, inbox):
        _show(inspection, None if everything else MOST_ROWS)
        if inspection.refusal:
            refused = True
            complain(f"Error: {inspection.refusal}")
    raise typer.Exit(int(refused))


def _show(inspection: "Inspection", most_rows: int | None) -> None:
    import polars as pl

    def entries(used: bool, heading: str) -> pl.DataFrame:
        """Return the parts of the file that are used, or those that are not."""
        rows = [(entry.name, entry.meaning) for entry in inspection.entries if entry.used == used]
        return pl.DataFrame(rows, {"part": pl.String, heading: pl.String}, orient="row")

    say(f"{inspection.name}: {inspection.read_as}", "")
    title = "Read, on assumptions that are asked about below" if inspection.refusal else "Read"
    show(title, entries(True, "as"), most_rows, prose=["as"])
    for title, table in inspection.tables.items():
        show(title, table, most_rows, prose=["detail"])
    left_out = entries(False, "why")
    show("Left out", left_out, most_rows, prose=["why"])
    if left_out.is_empty() and not inspection.refusal and inspection.entries:
        say("No column, series or section is left out.")
    for note in inspection.notes:
        say(f"Note: {note}")
