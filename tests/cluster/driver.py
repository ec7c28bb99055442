"""Run the tutorial's recipe for a cluster, in the current folder."""

import re
from pathlib import Path

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"
SITE = {
    "cores": 2,
    "memory": "2GB",
    "walltime": "00:30:00",
    "log_directory": "logs",
    "scheduler_options": {
        "host": "127.0.0.1",
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",
    },
    "worker_extra_args": ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"],
}


def tutorial():
    """Its names once the model is defined, and its last block."""
    blocks = re.findall(r"```(?:python|py)\n(.*?)```", TUTORIAL.read_text("utf-8"), re.DOTALL)
    names = {}
    for block in blocks[:2]:
        exec(block, names)
    return names, blocks[-1]


if __name__ == "__main__":
    names, recipe = tutorial()
    exec(recipe, names | {"site": SITE})
