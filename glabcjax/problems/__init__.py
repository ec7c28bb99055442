"""Ready models. Each docstring gives the answer that a sampler should find."""

from glabcjax.problems.epidemic import influenza
from glabcjax.problems.toys import mixture, moon, wave

__all__ = ["influenza", "mixture", "moon", "wave"]
