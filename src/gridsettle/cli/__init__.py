"""The command line."""

import io
import re
import sys
from typing import NoReturn

import typer

from gridsettle.cli import analyse, audit, compare, factors, inspect, ledger, operate, plan, settle
from gridsettle.cli.console import showing_notes
from gridsettle.cli.terminal import safe_for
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
    inspect.inspect,
    settle.check,
    settle.run,
    operate.status,
    operate.backfill,
    ledger.issue,
    ledger.close,
    ledger.reopen,
    audit.verify,
    audit.audit,
    operate.prune,
    analyse.explain,
    compare.compare,
    analyse.report,
    analyse.export,
    factors.factors,
    plan.plan,
    settle.ui,
):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn a refusal or a failure to write into a message."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # an id need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with showing_notes():
            app(arguments, prog_name="gridsettle")
    except SettlementError as error:
        _fail(f"{error}")
    except Exception as error:
        # Each library has its own exception for a full disk, around the system's words.
        if disk_full := re.search(DISK_FULL, str(error)):
            _fail(f"Cannot write: {disk_full[0]}.\nFree some disk space and run again.")
        if isinstance(error, OSError):
            _fail(f"{error}\nCheck the path and its permissions.")
        raise


def _fail(message: str) -> NoReturn:
    sys.exit(safe_for(sys.stderr, f"Error: {message}"))
