"""How a run of kernels weighs a parameter set, and what it took to decide that."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from glabcjax.model.model import Model
from glabcjax.proposals.families import Defensive


@dataclasses.dataclass(frozen=True)
class Weighing:
    """The run itself counts weights, and the user counts their particles."""

    num_particles: int = 0  # none for ABC
    executed: int = 0  # in choosing them, or the distance
    failed: int = 0
    refusal: str | None = None  # why a model with a likelihood is left to ABC
    proposal: Defensive | None = None  # for the posterior, if choosing them found that
    remedy: str | None = None  # if a Euclidean distance would drown some outputs in others

    @property
    def each(self) -> int:
        """The simulations of one weight."""
        return max(self.num_particles, 1)

    def target(self, model: Model) -> Model:
        if not model.is_exact or model.num_particles:
            return model
        return (
            model.weighed_by(self.num_particles) if self.num_particles else model.without_weight()
        )

    def weights(self, max_simulations: int | None) -> int | None:
        """What is left of a cap."""
        return None if max_simulations is None else (max_simulations - self.executed) // self.each

    def simulations(self, weights: int) -> int:
        """All that have run, once the run has counted these."""
        return self.executed + weights * self.each

    @property
    def warnings(self) -> list[str]:
        if self.refusal is None:
            return []
        return [
            f"These draws are from an ABC posterior and not the exact one, since {self.refusal}. "
            "To set the number of particles yourself, pass model.weighed_by(num_particles)."
        ]

    def to_record(self) -> dict[str, Any]:
        """Entries of a checkpoint's identity. The keys are the stored format."""
        search = [self.executed, self.failed, self.refusal]
        return {"the particles of a weight": self.num_particles, "the search for particles": search}

    @classmethod
    def from_record(cls, identity: Mapping[str, Any]) -> "Weighing":
        """Formats 1 to 5 had only ABC."""
        search = identity.get("the search for particles", ())
        return cls(identity.get("the particles of a weight", 0), *search)
