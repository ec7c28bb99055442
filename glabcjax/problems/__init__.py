"""WarmupResult models. Where the answer is known, the docstring gives it."""

from glabcjax.problems.epidemic import influenza
from glabcjax.problems.lensing import microlensing
from glabcjax.problems.oscillator import van_der_pol
from glabcjax.problems.toys import mixture, moon, wave

__all__ = ["influenza", "microlensing", "mixture", "moon", "van_der_pol", "wave"]
