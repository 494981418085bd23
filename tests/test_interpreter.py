import subprocess
import sys

import pytest

DATACLASSES = """
from dataclasses import FrozenInstanceError, dataclass, field, replace

@dataclass(frozen=True, order=True)
class Bus:
    name: str
    kv: float = 20
    note: str = field(default="", compare=False, repr=False)

@dataclass
class Ring:
    next: object = None

bus = Bus("a", note="new")
ring = Ring()
ring.next = ring
print(bus, ring, Ring.__hash__, Bus.__eq__.__qualname__)
print(bus == Bus("a"), bus == replace(bus, kv=10), bus == ("a", 20), bus < Bus("b"))
print(hash(bus) == hash(("a", 20)))
for change in (lambda: setattr(bus, "kv", 10), lambda: delattr(bus, "kv")):
    try:
        change()
    except FrozenInstanceError as error:
        print(error)
"""
TUNED = "from gridsettle.interpreter import *\ntune_for_start_up()\n"


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)


def test_dataclasses_behave_as_without_the_tuning():
    usual = python(DATACLASSES).stdout
    assert "True False False True" in usual
    assert "cannot delete field 'kv'" in usual
    assert python(TUNED + DATACLASSES).stdout == usual


def test_numpys_tools_load_on_use_and_not_with_scipy():
    code = """
import numpy, scipy.sparse, sys
print("numpy.f2py" in sys.modules, "numpy.testing" in sys.modules, numpy.testing.__name__)
"""
    assert python(TUNED + code).stdout == "False False numpy.testing\n"


@pytest.mark.parametrize(
    ("ending", "code", "complaint"),
    [
        ("sys.exit(0)", 0, ""),
        ("sys.exit(3)", 3, ""),
        ("sys.exit('Refused')", 1, "Refused"),
        ("raise KeyError('bus')", 1, "KeyError: 'bus'"),
    ],
)
def test_a_quick_exit_keeps_the_code_the_output_threads_and_handlers(ending, code, complaint):
    ended = python(f"""
import atexit, sys, threading
from gridsettle.interpreter import quick_exit
with quick_exit():
    atexit.register(print, "handler", end="")
    threading.Timer(0.05, print, ["thread"]).start()
    {ending}
""")
    assert (ended.returncode, ended.stdout) == (code, "thread\nhandler")
    assert complaint in ended.stderr
