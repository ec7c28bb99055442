"""How the proposal adapts, and the record of what warm-up chose."""

import dataclasses
from typing import Any

import numpy as np

from glabcjax.adaptation.search import Trial
from glabcjax.basics import checks
from glabcjax.proposals.families import Family, as_family
from glabcjax.storage.outline import Record

MOST_PROPOSALS = 128  # kept for plots; continual adaptation has no end


@dataclasses.dataclass(frozen=True)
class Adaptation:
    """Options for refitting the global proposal through falling tolerances (Algorithm 3).

    Args:
        family: "mixture", "kde", "flow", "gaussian", or your own function
            `(key, points, weights) -> proposal`. `points` are unconstrained vectors, one a row,
            and the proposal needs `sample(key)` and `log_prob(vector)` in JAX.
        alpha: the share of candidates that stay alive at each new tolerance. 0 fits straight at
            the final one. The default is 0.2 in warm-up, and 0.8 if `continual`.
        interval: global steps between refits, the paper's S. The candidates of all chains are
            pooled. By default it follows from the budget.
        final_tolerance: the lowest tolerance to fit at; by default, epsilon.
        max_refits: stop refitting after this many.
        continual: go on refitting while sampling, as the paper does. The chain is then only
            approximately invariant. Needs `kernel=` and an epsilon.
    """

    family: str | Family = "mixture"
    _: dataclasses.KW_ONLY
    alpha: float | None = None
    interval: int | None = None
    final_tolerance: float | None = None
    max_refits: int | None = None
    continual: bool = False

    def __post_init__(self) -> None:
        as_family(self.family)
        if self.alpha is not None and checks.within("alpha", self.alpha, 0, 1) == 1:
            raise ValueError("alpha must be below 1, or the tolerance would never fall.")
        if self.final_tolerance is not None:
            checks.within("final_tolerance", self.final_tolerance, 0, np.inf)
        for name in ("interval", "max_refits"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.whole(name, getattr(self, name)))

    @property
    def share_alive(self) -> float:
        if self.alpha is not None:
            return self.alpha
        return 0.8 if self.continual else 0.2


@dataclasses.dataclass(frozen=True)
class Tuning:
    """What adaptation did.

    Attributes:
        tolerances: the auxiliary tolerance of each refit.
        simulations: how many simulations had run by each refit.
        proposals: the proposal after each refit, over unconstrained vectors; None is the prior.
        gamma, batch_size, step_size: as the search chose them; None if the kernel was given.
        trials: every point that the search tried.
    """

    tolerances: list[float] = dataclasses.field(default_factory=list)
    simulations: list[int] = dataclasses.field(default_factory=list)
    proposals: list[Any] = dataclasses.field(default_factory=list, repr=False)
    gamma: float | None = None
    batch_size: int | None = None
    step_size: float | None = None
    trials: list[Trial] = dataclasses.field(default_factory=list, repr=False)

    def note(self, tolerance: float, simulations: int, proposal: Any) -> None:
        self.tolerances.append(float(tolerance))
        self.simulations.append(simulations)
        if len(self.proposals) < MOST_PROPOSALS:
            self.proposals.append(proposal)

    def to_record(self) -> Record:
        """All but the proposals."""
        return {
            "tolerances": list(self.tolerances),
            "simulations": list(self.simulations),
            "gamma": self.gamma,
            "batch_size": self.batch_size,
            "step_size": self.step_size,
            "trials": [
                [t.round, t.gamma, t.batch_size, t.step_size, t.esjd, t.cost, t.cesjd]
                for t in self.trials
            ],
        }

    @classmethod
    def from_record(cls, record: Record) -> "Tuning":
        return cls(
            tolerances=list(record["tolerances"]),
            simulations=list(record["simulations"]),
            gamma=record["gamma"],
            batch_size=record["batch_size"],
            step_size=record["step_size"],
            trials=[Trial(*row) for row in record["trials"]],
        )
