"""Save the tutorial's files, run its commands, and compare the output that it shows."""

import io
import os
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

from gridsettle.cli import main
from tests.docs.pages import page

# A file is a block under a line with its name. Any other block is a console session.
BLOCK = re.compile(
    r"(?:^`(?P<file>[^`\n]+)`:\n\n)?^```(?P<language>\w+)\n(?P<body>.*?)^```",
    re.MULTILINE | re.DOTALL,
)
PROGRESS = re.compile(r"^\[ *[\d.]+ s\] .*\n", re.MULTILINE)


def run(command):
    """Return a command's exit code and output. gridsettle runs in this process, to save time."""
    program, *arguments = shlex.split(command)
    if program != "gridsettle":
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        done = subprocess.run(
            command, shell=True, env=os.environ | {"PATH": path}, capture_output=True, text=True
        )
        return done.returncode, done.stdout + done.stderr
    output = io.StringIO()
    with redirect_stdout(output), redirect_stderr(output), pytest.raises(SystemExit) as stopped:
        main(arguments)
    return stopped.value.code, PROGRESS.sub("", output.getvalue())


def shows(shown, output):
    """Say whether the page shows this output. Spacing is free, and `...` stands for any text."""
    pieces = " ".join(shown.split()).split("...")
    pattern = ".*".join(re.escape(piece.strip()) for piece in pieces)
    return re.fullmatch(pattern, " ".join(output.split())) is not None


def test_the_tutorial_runs_as_it_is_shown(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refused = []
    for block in BLOCK.finditer(page("tutorial.md")):
        if block["file"]:
            Path(block["file"]).parent.mkdir(parents=True, exist_ok=True)
            Path(block["file"]).write_text(block["body"], encoding="utf-8")
            continue
        assert block["language"] == "console", block[0]
        for step in re.split(r"^\$ ", block["body"], flags=re.MULTILINE)[1:]:
            command, _, shown = step.partition("\n")
            code, output = run(command)
            assert shows(shown, output), f"$ {command}\n{output}\nexit: {code}"
            if code:
                refused.append(command)
    assert refused == ["gridsettle check valley"]
    assert Path("january.csv").exists()
