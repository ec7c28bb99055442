"""What a global proposal is, and the ones that need no fitting."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers

from glabcjax.basics.modes import lenient
from glabcjax.model.priors.program import Prior, run
from glabcjax.model.priors.sites import from_distributions
from glabcjax.model.priors.supports import is_inside
from glabcjax.model.space import Space
from glabcjax.pytrees import Closure, pytree


@runtime_checkable
class Proposal(Protocol):
    """A normalised density over one unconstrained parameter vector."""

    def sample(self, key: Array) -> Array: ...

    def log_prob(self, vector: Array) -> Array: ...


@pytree
class Named:
    """NumPyro distributions over the parameters as the user named them."""

    space: Space
    program: Closure

    def sample(self, key: Array) -> Array:
        trace = run(self.program, key)
        return self.space.encode({name: site["value"] for name, site in trace.items()}, key)

    def log_prob(self, vector: Array) -> Array:
        decoded = self.space.decode(vector)
        total = decoded.log_jacobian
        trace = run(handlers.substitute(self.program, decoded.position), jax.random.key(0))
        for site in (trace[own.name] for own in self.space.sites):
            inside = is_inside(site["fn"], site["value"])
            total += jnp.where(inside, jnp.sum(site["fn"].log_prob(site["value"])), -jnp.inf)
        return total


@pytree
class Wrapped:
    """A user's proposal, made safe to pass through `jit` whether or not it is a pytree."""

    call: Closure

    def sample(self, key: Array) -> Array:
        return self.call("sample", key)

    def log_prob(self, vector: Array) -> Array:
        return self.call("log_prob", vector)


def _call_method(proposal: Proposal, method: str, argument: Array) -> Array:
    return getattr(proposal, method)(argument)


@lenient()
def as_proposal(space: Space, proposal: object) -> Proposal | None:
    """Check a user's `proposal` argument. None stands for the prior."""
    if proposal is None or isinstance(proposal, Named):
        return proposal
    if isinstance(proposal, Mapping):
        own = from_distributions("proposal", proposal)
        found = _kinds(own)
        wanted = _kinds(space)
        if found != wanted:
            raise ValueError(f"proposal must cover the parameters {wanted}, got {found}.")
        return Named(space, own.program)
    if not isinstance(proposal, Proposal) or hasattr(proposal, "batch_shape"):
        raise TypeError(
            "proposal must be None, a dict of NumPyro distributions keyed like the prior, or an "
            f"object with sample(key) and log_prob(vector); got {type(proposal).__name__}."
        )
    if not isinstance(proposal, Wrapped):
        proposal = Wrapped(Closure.of(_call_method, proposal))
    vector = jax.eval_shape(proposal.sample, jax.random.key(0))
    if vector.shape != (space.size,) or jax.eval_shape(proposal.log_prob, vector).shape != ():
        raise ValueError(
            f"proposal.sample must return shape ({space.size},) and proposal.log_prob one "
            f"number; sample gave shape {vector.shape}."
        )
    return proposal


def _kinds(prior: Prior | Space) -> dict[str, tuple[tuple[int, ...], str]]:
    return {site.name: (site.shape, "integer" if site.discrete else "real") for site in prior.sites}


def draw(space: Space, proposal: Proposal | None, key: Array) -> Array:
    return (space if proposal is None else proposal).sample(key).astype(space.dtype)


def log_ratio(proposal: Proposal | None, vector: Array, log_prior: Array) -> Array:
    """log prior - log proposal: +inf where the proposal cannot reach."""
    if proposal is None:
        return jnp.zeros_like(log_prior)
    ratio = log_prior - proposal.log_prob(vector)
    return jnp.where(jnp.isnan(ratio), -jnp.inf, ratio).astype(log_prior.dtype)
