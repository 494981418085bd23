"""The entry point of a process of its own."""

import gc
import sys


def main() -> None:
    # Start-up creates a million objects that all stay, and collecting among them takes a second.
    gc.set_threshold(200_000, 20, 20)
    # Where it is installed pandera imports it, which is slow and serves only tests.
    sys.modules["hypothesis"] = None  # type: ignore[assignment]
    from gridsettle import cli

    try:
        cli.main()
    finally:
        gc.freeze()  # nor need they be searched once more on the way out


if __name__ == "__main__":
    main()
