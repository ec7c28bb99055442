"""Ready models. Where the answer is known, the docstring gives it."""

from glabcjax.problems.epidemic import influenza
from glabcjax.problems.lensing import microlensing
from glabcjax.problems.oscillator import van_der_pol
from glabcjax.problems.pelts import lynx_hare
from glabcjax.problems.tecumseh import households
from glabcjax.problems.toys import mixture, moon, wave

__all__ = [
    "households",
    "influenza",
    "lynx_hare",
    "microlensing",
    "mixture",
    "moon",
    "van_der_pol",
    "wave",
]
