"""Stopping a run at a chosen point."""

import contextlib
import json
import os
from pathlib import Path

import pytest

CALLS_REPEATED = 16  # at most, by a resume that makes sure of a simulator in Python


def manifest(folder):
    return json.loads((Path(folder) / "run.json").read_text())


@contextlib.contextmanager
def stopped_once_saved(condition):
    """Ctrl-C straight after the first save whose manifest meets the condition."""
    has_stopped = []

    def replace(source, target, real=os.replace):
        real(source, target)
        target = Path(target)
        if target.name == "run.json" and not has_stopped and condition(manifest(target.parent)):
            has_stopped.append(True)
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", replace)
        yield


def past(executed):
    return stopped_once_saved(lambda saved: saved["executed"] >= executed)
