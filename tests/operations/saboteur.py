"""Settle January in this process, and die or run out of disk at a chosen point.

    saboteur.py SITE kill|full POINT

POINT is a stage, or the name of a file that is about to be moved into place.
"""

import os
import resource
import signal
import sys
import uuid
from pathlib import Path

from gridsettle import cli
from gridsettle.interpreter import tune_for_start_up
from gridsettle.periods import Month

site, fault, point = sys.argv[1:]
real_replace = Path.replace


def strike(text):
    if text.replace(" ", "_").endswith(point):
        if fault == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))  # every real write now fails


def replace(source, target):
    strike(Path(target).name)
    return real_replace(source, target)


def settle(*arguments, **options):
    from gridsettle.operations.workspace import open_workspace
    from gridsettle.site.folder import Site

    with open_workspace(Site.at(site), strike) as workspace:
        run = workspace.begin(Month(2016, 1)).record(uuid.uuid4().hex)
        strike("publication")
        workspace.publish(run)


tune_for_start_up()
Path.replace = replace
cli.app = settle
cli.main()
