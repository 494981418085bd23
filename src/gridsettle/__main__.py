"""The entry point of a process of its own."""

import os

from gridsettle.interpreter import quick_exit, tune_for_start_up


def main() -> None:
    """Tune the interpreter for a short life, and run the command line."""
    # Or numba would send a colour code at exit, even to a dumb terminal.
    os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")
    with quick_exit():
        tune_for_start_up()
        from gridsettle import cli

        cli.main()


if __name__ == "__main__":
    main()
