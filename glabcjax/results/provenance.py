"""What made an answer: the versions, the key and the date."""

import datetime
import platform
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jaxlib
import numpy as np
import numpyro

from glabcjax.basics.streams import Stream
from glabcjax.basics.version import __version__

Provenance: TypeAlias = Mapping[str, Any]  # empty if it was stored before format 6


def provenance_of(stream: Stream) -> Provenance:
    """Of the call that `stream` serves. JSON and netCDF can both hold it."""
    return {
        "glabcjax_version": __version__,
        "jax_version": jax.__version__,
        "jaxlib_version": jaxlib.__version__,
        "numpyro_version": numpyro.__version__,
        "numpy_version": np.__version__,
        "python_version": platform.python_version(),
        "key": list(stream.root),
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
    }
