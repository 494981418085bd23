"""The entry point of a process of its own."""

import gc
import os
import sys


def main() -> None:
    """Tune the interpreter for a short life, and run the command line."""
    # Start-up creates a million objects that all stay, and collecting among them takes a second.
    gc.set_threshold(200_000, 20, 20)
    # Where it is installed pandera imports it, which is slow and serves only tests.
    sys.modules["hypothesis"] = None  # type: ignore[assignment]
    # Or numba would send a colour code at exit, even to a dumb terminal.
    os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")
    from gridsettle import cli

    try:
        cli.main()
    finally:
        gc.freeze()  # nor need they be searched once more on the way out


if __name__ == "__main__":
    main()
