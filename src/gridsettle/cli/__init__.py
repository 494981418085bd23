"""The command line."""

import errno
import sys

import typer

from gridsettle.cli import settle
from gridsettle.errors import SettlementError

app = typer.Typer(
    help="Settle an electricity network's losses and use, month by month.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (settle.demo, settle.init, settle.check, settle.run, settle.ui):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    try:
        app(arguments, prog_name="gridsettle")
    except SettlementError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = (
            "Free some disk space and run again." if full else "Check the path and its permissions."
        )
        sys.exit(f"Error: {error}\n{remedy}")
