import re
import subprocess
import sys
from pathlib import Path


def test_damaged_files_end_without_a_traceback():
    command = [sys.executable, "-m", "tests.readers.fuzz", "--rounds", "4"]
    root = Path(__file__).parents[2]
    finished = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert re.fullmatch(r"\d\d+ read, \d\d+ refused, 0 crashed\n", finished.stdout)
