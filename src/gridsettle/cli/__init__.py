"""The command line."""

import io
import re
import sys

import typer

from gridsettle.cli import analyse, operate, plan, settle
from gridsettle.errors import SettlementError

DISK_FULL = "No space left on device|File too large|Disk quota exceeded|disk is full|disk I/O error"

app = typer.Typer(
    help="Settle an electricity network's losses and use, month by month.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    settle.demo,
    settle.init,
    settle.check,
    settle.run,
    operate.status,
    operate.backfill,
    operate.issue,
    operate.verify,
    operate.prune,
    analyse.explain,
    analyse.compare,
    analyse.report,
    analyse.export,
    plan.plan,
    settle.ui,
):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # an id need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="gridsettle")
    except SettlementError as error:
        sys.exit(f"Error: {error}")
    except Exception as error:
        # Each library has its own exception for a full disk, around the system's words.
        if found := re.search(DISK_FULL, str(error)):
            sys.exit(f"Error: Cannot write: {found[0]}.\nFree some disk space and run again.")
        if isinstance(error, OSError):
            sys.exit(f"Error: {error}\nCheck the path and its permissions.")
        raise
