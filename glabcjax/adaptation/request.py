"""The arguments of `sample`, checked, and the sizes that follow from them."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from glabcjax.adaptation.settings import Adaptation
from glabcjax.adaptation.weighing import Weighing
from glabcjax.basics.checks import require_untraced, whole
from glabcjax.chains.runner import SimulationRunner
from glabcjax.kernels.base import require_model
from glabcjax.kernels.foreign import has_own_step, same_target
from glabcjax.kernels.importance import ImportanceKernel
from glabcjax.kernels.transition import Transition, with_each
from glabcjax.learning import distance
from glabcjax.model.model import Model
from glabcjax.proposals.families import Family, as_family

USUAL_DRAWS = 1000
USUAL_WARMUP = 500
USUAL_CHAINS = 8
USUAL_BUDGET = 1_000_000
USUAL_HOST_BUDGET = 100_000
USUAL_WEIGHTS = 50_000  # however many their particles
USUAL_STAGE = 2000  # candidates between continual refits
LEAST_BUDGET = 200  # a few stages, each just large enough for a covariance


def usual_budget(model: Model) -> int:
    """For an exact model, in weights."""
    usual = USUAL_HOST_BUDGET if model.engine.skips else USUAL_BUDGET
    return max(usual // max(model.num_particles, 1), USUAL_WEIGHTS)


@dataclasses.dataclass
class Request:
    model: Model
    kernel: Transition | None = None
    adaptation: Adaptation | None = None
    num_chains: int = USUAL_CHAINS
    num_draws: int | None = None  # None once checked: as many as the budget allows
    num_warmup: int | None = None
    thin: int | None = None
    init: Mapping[str, Any] | None = None
    max_simulations: int | None = None
    save_warmup: bool = False
    is_timed: bool = False
    weighing: Weighing = dataclasses.field(default_factory=Weighing)

    def __post_init__(self) -> None:
        require_model(self.model)
        require_untraced((self.model, self.kernel, self.init))
        self.num_chains = whole("num_chains", self.num_chains)
        for name in ("num_draws", "num_warmup", "thin", "max_simulations"):
            if getattr(self, name) is not None:
                setattr(self, name, whole(name, getattr(self, name), int(name != "num_warmup")))
        if self.num_draws is None and self.max_simulations is None and not self.is_timed:
            self.num_draws = USUAL_DRAWS
        if self.kernel is not None:
            self._adopt(self.kernel)
        if self.adaptation is not None:
            self._check_adaptation(self.adaptation)
        if self.runs_stages and self.budget < LEAST_BUDGET:
            raise ValueError(
                f"max_simulations={self.budget} is too few to tune with. It takes at least "
                f"{LEAST_BUDGET}, and usually tens of thousands."
            )

    @property
    def budget(self) -> int:
        """What tuning takes its sizes from. It never depends on `num_draws`."""
        return self.max_simulations or usual_budget(self.model)

    @property
    def runs_stages(self) -> bool:
        """Whether warm-up goes through falling tolerances."""
        if self.adaptation is not None:
            return not self.adaptation.continual
        return self.kernel is None or self._lacks_epsilon

    @property
    def _lacks_epsilon(self) -> bool:
        return self.model.epsilon is None and not self.model.is_exact

    @property
    def fits_proposal(self) -> bool:
        """Whether warm-up's stages fit the global move's proposal."""
        return self.runs_stages and (self.kernel is None or self.adaptation is not None)

    @property
    def is_continual(self) -> bool:
        return self.adaptation is not None and self.adaptation.continual

    @property
    def family(self) -> Family:
        return as_family((self.adaptation or Adaptation()).family)

    @property
    def stage_size(self) -> int | None:
        """Candidates between refits, where that is fixed."""
        if self.adaptation is None or not (self.adaptation.interval or self.adaptation.continual):
            return None
        step = self.num_chains * (self._adaptable()[0].batch_size if self.kernel else 1)
        return step * (self.adaptation.interval or math.ceil(USUAL_STAGE / step))

    @property
    def planned(self) -> float:
        """The simulations that blocks are sized by. Warm-up's stages need them finer."""
        if self.kernel is None or self.runs_stages:
            return self.budget / 2
        if self.num_draws is None:
            return self.budget
        warmup = USUAL_WARMUP if self.num_warmup is None else self.num_warmup
        steps = self.num_chains * (warmup + (self.thin or 1) * self.num_draws)
        return min(steps * max(self.kernel.cost, 1), self.max_simulations or math.inf)

    def weighed(self, weighing: Weighing) -> "Request":
        """The same call on its final target. From here on it counts weights."""
        if not self.model.is_exact and weighing == Weighing():
            return self
        return dataclasses.replace(
            self,
            model=weighing.target(self.model),
            kernel=self.kernel and with_each(self.kernel, Model, weighing.target),
            max_simulations=weighing.weights(self.max_simulations),
            weighing=weighing,
        )

    def capped_at(self, max_simulations: int | None) -> "Request":
        """The same call under another cap."""
        other = copy.copy(self)
        other.max_simulations = max_simulations
        return other

    def following(self, runner: SimulationRunner) -> "Request":
        """Under the runner's cap, if workers that came or went may have changed that."""
        return self if runner.sized_for is None else self.capped_at(int(runner.limit))

    def _adopt(self, kernel: Transition) -> None:
        """A tuned kernel brings the epsilon, scales, distance or particles that warm-up chose."""
        model = self.model
        if model.num_particles and kernel.model.is_exact and not kernel.model.num_particles:
            kernel = _with_particles(kernel, model.num_particles)
        elif model.is_exact and kernel.model.num_particles and not model.num_particles:
            model = model.weighed_by(kernel.model.num_particles)
        elif model.is_exact and kernel.model.weight is None:
            model = model.without_weight()
        if model.epsilon is None:
            model = model.with_epsilon(kernel.model.epsilon)
        if isinstance(model.scale, str) or distance.is_open(self.model):
            model = model.with_flat_scale(kernel.model.comparison.scale)
        is_open = model.comparison.is_unlearned or not model.states_comparison
        if is_open and kernel.model.comparison.learned is not None:
            model = model.with_learned(kernel.model.comparison.learned)
        if not same_target(kernel.model, model):
            raise ValueError(
                f"kernel was built on {kernel.model}, and sample was given another model, "
                f"{self.model}. Build the kernel on the model that you pass."
            )
        self.kernel = kernel
        self.model = model

    def _adaptable(self) -> list[ImportanceKernel]:
        parts = [] if self.kernel is None else self.kernel.components()
        return [part for _, part in parts if isinstance(part, ImportanceKernel)]

    def _check_adaptation(self, adaptation: Any) -> None:
        if not isinstance(adaptation, Adaptation):
            raise TypeError(
                f"adaptation must be a glabcjax.Adaptation, such as Adaptation('kde'); got "
                f"{adaptation!r:.80}."
            )
        if (self.kernel is not None or adaptation.continual) and len(self._adaptable()) != 1:
            raise ValueError(
                "adaptation refits the proposal of one isir, multiple_try or independent move, "
                f"and kernel= has {len(self._adaptable())} outside any cycle or early_rejection."
            )
        if adaptation.continual and self._lacks_epsilon:
            raise ValueError("Continual adaptation needs the model's epsilon, which is None.")


def _with_particles(kernel: Transition, count: int) -> Transition:
    if has_own_step(kernel) and count != kernel.model.as_target().num_particles:
        raise ValueError(
            f"sample cannot give {count:,} particles to a kernel of your own. Build it on "
            f"model.weighed_by({count})."
        )
    return with_each(kernel, Model, lambda model: model.weighed_by(count))
