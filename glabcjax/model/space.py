"""The parameter space: a prior, frozen into the three functions that everything else needs."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.modes import lenient
from glabcjax.internals.tracing import Traced, require_repeatable
from glabcjax.model.priors.agreement import require_faithful_prior
from glabcjax.model.priors.program import Decoded, Position, Prior, Site
from glabcjax.pytrees import Closure, pytree, static

__all__ = ["Decoded", "Position", "Space"]


@pytree
class Space:
    _sample: Traced
    _encode: Traced
    _decode: Traced
    sites: tuple[Site, ...] = static()
    derived: tuple[str, ...] = static()
    dims: tuple[tuple[str, tuple[str | None, ...]], ...] = static()
    dtype: Any = static()

    @classmethod
    def of(cls, prior: Prior) -> "Space":
        key = jax.eval_shape(jax.random.key, 0)
        vector = np.zeros(prior.sites[-1].columns.stop, prior.dtype)
        try:
            with lenient():
                decode, again = (
                    Traced.of(Closure.of(Prior.decode, prior), vector) for _ in range(2)
                )
                sample = Traced.of(Closure.of(Prior.sample, prior), key)
                encode = Traced.of(Closure.of(Prior.encode, prior), decode.shapes.position, key)
        except NotImplementedError as error:
            raise TypeError(
                f"The prior of one of {[site.name for site in prior.sites]} has no log_prob, or a "
                "transform without an inverse. Give it a distribution that has both."
            ) from error
        require_repeatable("The prior", decode, again)
        with lenient():
            for site, kind in prior.unknown:
                require_faithful_prior(site, kind, sample, lambda vector: decode(vector).log_prior)
        return cls(sample, encode, decode, prior.sites, prior.derived, prior.dims, prior.dtype)

    @property
    def prior(self) -> Prior:
        """The program that was frozen."""
        bound: Any = self._decode.source.function()
        return bound.args[0]

    @property
    def size(self) -> int:
        return self.sites[-1].columns.stop

    @property
    def continuous(self) -> np.ndarray:
        """Which coordinates are not integers."""
        return np.concatenate([[not s.discrete] * math.prod(s.free_shape) for s in self.sites])

    @property
    def categories(self) -> np.ndarray:
        """How many each coordinate has; 0 for one whose values have an order."""
        return np.concatenate([[s.categories] * math.prod(s.free_shape) for s in self.sites])

    @property
    def circular(self) -> np.ndarray:
        """Which coordinates are angles."""
        return np.concatenate([[s.circular] * math.prod(s.free_shape) for s in self.sites])

    @property
    def labels(self) -> list[str]:
        """A name such as "theta[0]" for each coordinate."""
        return [
            f"{site.name}{list(index) if index else ''}"
            for site in self.sites
            for index in np.ndindex(site.free_shape)
        ]

    @property
    def example(self) -> dict[str, Any]:
        """The shapes and types of the parameters, as a simulator gets them."""
        return self._decode.shapes.position | self._decode.shapes.derived

    def sample(self, key: Array) -> Array:
        """Draw an unconstrained vector from the prior."""
        return self._sample(key)

    def encode(self, position: Mapping[str, Any], key: Array) -> Array:
        """The vector for named parameters, NaN outside the support. `key` places integers."""
        values = {site.name: jnp.asarray(position[site.name]) for site in self.sites}
        whole = [
            jnp.all(values[s.name] == values[s.name].astype(int)) for s in self.sites if s.discrete
        ]
        return jnp.where(jnp.all(jnp.array(whole, bool)), self._encode(values, key), jnp.nan)

    def decode(self, vector: Array) -> Decoded:
        """Named parameters and density. Outside the support: -inf, and harmless stand-ins."""
        return self._decode(vector)

    def check_position(self, name: str, position: Any, batch: tuple[int, ...] = ()) -> None:
        wanted = {site.name: batch + site.shape for site in self.sites}
        found = position
        if isinstance(position, Mapping):
            found = {k: np.shape(v) for k, v in position.items() if k not in self.derived}
        if not isinstance(found, dict) or found != wanted:
            raise ValueError(f"{name} must be a dict with shapes {wanted}, got {found}.")
