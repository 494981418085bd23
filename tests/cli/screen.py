"""Run the command line in a pseudo-terminal, and read the screen as a person would."""

import fcntl
import os
import pty
import re
import select
import signal
import struct
import subprocess
import sys
import termios
from dataclasses import dataclass

PATIENCE_SECONDS = 180
TOKEN = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|.", re.DOTALL)
COLOUR = re.compile(r"\x1b\[(?:\d+;)*(?:3\d|9\d)[;m]")


@dataclass
class Session:
    code: int
    sent: str

    @property
    def screen(self):
        return screen_after(self.sent)


def screen_after(sent):
    """Return the text that stays. A code that the bar has no need of fails the test."""
    lines = [[]]
    row = 0
    column = 0
    for token in TOKEN.findall(sent):
        if token == "\r":
            column = 0
        elif token == "\n":
            row += 1
            if row == len(lines):
                lines.append([])
        elif token == "\x1b[1A":
            row -= 1
        elif token == "\x1b[2K":
            lines[row] = []
        elif len(token) > 1:
            assert token.endswith("m") or token in ("\x1b[?25l", "\x1b[?25h"), repr(token)
        else:
            assert token.isprintable(), repr(token)
            lines[row][column : column + 1] = [token]
            column += 1
    return "\n".join("".join(line).rstrip() for line in lines).strip("\n")


def in_terminal(site, name, *arguments, columns=80, interrupt_at=None, **environment):
    """Run a command. It gets the signal of Ctrl-C once it has shown `interrupt_at`."""
    reader, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 40, columns, 0, 0))
    unset = ("COLUMNS", "LINES", "NO_COLOR", "FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE")
    inherited = {key: value for key, value in os.environ.items() if key not in unset}
    process = subprocess.Popen(
        [sys.executable, "-m", "gridsettle", name, str(site.root), *arguments],
        stdin=terminal,
        stdout=terminal,
        stderr=terminal,
        env=inherited | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"} | environment,
        # A test run in the background would hand down an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(terminal)
    sent = b""
    try:
        while chunk := _read(reader):
            sent += chunk
            if interrupt_at and interrupt_at.encode() in sent:
                process.send_signal(signal.SIGINT)
                interrupt_at = None
        return Session(process.wait(PATIENCE_SECONDS), sent.decode())
    finally:
        process.kill()
        os.close(reader)


def _read(reader):
    assert select.select([reader], [], [], PATIENCE_SECONDS)[0], "The command hangs."
    try:
        return os.read(reader, 2**16)
    except OSError:  # how Linux says that the other end has closed
        return b""
