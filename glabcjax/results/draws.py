"""The draws of a learned posterior: how many, and by name."""

import numpy as np

from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.precision import of_parameters
from glabcjax.model.space import Space

NUM_CHAINS = 4
NUM_DRAWS = 2560


def named_draws(
    space: Space, vectors: np.ndarray, decoder: BatchDecoder | None = None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The samples, and a warning for each parameter that the working precision cannot resolve."""
    samples = (decoder or BatchDecoder(space))(vectors)
    return samples, list(of_parameters({site.name: samples[site.name] for site in space.sites}))
