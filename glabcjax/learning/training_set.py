"""What one fit learns from: simulations near the posterior, each with its role."""

import collections
import enum
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from glabcjax.basics.arrays import Either
from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.learning.regression.coordinates import Coordinates, voters
from glabcjax.learning.regression.standardise import fit_standardiser, some_rows
from glabcjax.learning.regression.transforms import fit_transform
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.model import Model
from glabcjax.model.space import Space

T = TypeVar("T")


class Role(enum.IntEnum):
    TRAIN = 0
    TUNE = 1  # stops training, and chooses among estimators
    CHECK = 2  # judges the answer, and shapes nothing


def roles(rows: Simulations) -> np.ndarray:
    """A row's role follows from its number, so it is the same in every round and every resume."""
    place = rows.number % SETTINGS.role_cycle
    ends = np.cumsum([SETTINGS.tuning_rows, SETTINGS.checking_rows])
    return np.select([place < ends[0], place < ends[1]], [Role.TUNE, Role.CHECK], Role.TRAIN)


class Observation(NamedTuple):
    values: np.ndarray  # the flat summary of the observed data, in double precision
    layout: list[np.ndarray]  # the flat positions of each of its arrays; -1 where it has a gap
    dtype: np.dtype  # the working precision

    @classmethod
    def of(cls, model: Model) -> "Observation":
        return cls(model.comparison.origin, model.comparison.layout, np.dtype(model.space.dtype))

    def widened(self, width: int) -> "Observation":
        """With the columns for lengths that simulated rows of this width have."""
        size = len(self.values)
        if width == size:
            return self
        values = np.pad(self.values, (0, width - size))
        return self._replace(values=values, layout=[*self.layout, np.arange(size, width)])

    def without(self, is_left_out: np.ndarray) -> "Observation":
        """With gaps at these flat positions."""
        layout = [np.where((index < 0) | is_left_out[index], -1, index) for index in self.layout]
        return self._replace(values=np.where(is_left_out, 0, self.values), layout=layout)

    def gaps(self, outputs: np.ndarray) -> np.ndarray:
        """Rows of outputs less the observed ones, subtracted before they are narrowed."""
        return np.subtract(outputs, self.values, out=np.empty(outputs.shape, self.dtype))


class FitConfig(NamedTuple):
    most_rows: int
    most_elements: int
    steps: int
    judged: int
    is_last: bool  # whether the fit gives the answer, or only places the next proposal
    tilts: bool
    keep_going: Callable[[], bool] = lambda: True
    is_focused: bool = True  # on the observation, or else meant for any data
    is_before_last: bool = False

    @classmethod
    def of(cls, rows: Simulations, is_last: bool) -> "FitConfig":
        budget = SETTINGS.last_fit if is_last else SETTINGS.round_fit
        count, width = rows.outputs.shape
        most_rows = int(np.clip(budget.elements // width, *budget.rows))
        most_rows = min(most_rows, budget.most_elements // width)
        steps = int(np.clip(budget.steps_a_row * count, *budget.steps))
        return cls(most_rows, budget.most_elements, steps, budget.judged, is_last, tilts=is_last)

    def for_parameters(self, size: int, width: int) -> "FitConfig":
        """With rows enough for many parameters, whose slopes a small fit takes for too shallow."""
        wanted = min(SETTINGS.rows_a_parameter * size, SETTINGS.late_elements // width)
        return self._replace(most_rows=max(self.most_rows, wanted))

    def before_last(self, width: int) -> "FitConfig":
        """For the fit that the answer is compared with, and that places the largest round."""
        wanted = min(SETTINGS.round_fit.rows[1], SETTINGS.late_elements // width)
        return self._replace(most_rows=max(self.most_rows, wanted), is_before_last=True)

    def within(self, rows: float, width: int) -> "FitConfig":
        """On no more than so many rows of that width."""
        elements = int(min(rows * width, self.most_elements))
        return self._replace(
            most_rows=min(self.most_rows, elements // width), most_elements=elements
        )


class Statistics(Protocol):
    """A pytree that turns raw outputs into the values that an estimator reads."""

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: "TrainingSet"
    ) -> "tuple[Self, np.ndarray] | None":
        """The statistics, and the values to learn from for each row. None if it does not apply."""

    def __call__(self, outputs: Either) -> Either:
        """The values of rows of flat outputs, on the host or under JAX."""


class Embedding(NamedTuple):
    statistics: Statistics
    values: np.ndarray  # one row for each of the training set's


class TrainingSet:
    """Successful simulations that train or tune, with what all estimators make of them."""

    def __init__(
        self,
        stream: Stream,
        rows: Simulations,
        wider: Simulations,
        elsewhere: Simulations,
        observation: Observation,
        config: FitConfig,
        space: Space | None = None,
        trains_on_all: bool = False,
    ) -> None:
        self.stream = stream
        self.rows = rows
        self.wider = wider  # some training rows from the first rounds, wherever they lie
        self.elsewhere = elsewhere  # and some of all those that lie outside the region
        self.observation = observation
        self.config = config
        self.is_train = (roles(rows) == Role.TRAIN) | trains_on_all

        # Each parameter's scale and each output's transform are chosen in the light of the other.
        few = rows.rows(some_rows(np.flatnonzero(self.is_train)))
        gaps = observation.gaps(few.outputs)
        some = voters(gaps)
        rough = Coordinates.of(few.parameters, fit_standardiser(some)(some), space)
        rng = stream.generator()
        self.transform = fit_transform(rng, rough(few.parameters), gaps, observation.values)
        self.coordinates = Coordinates.of(few.parameters, self.transform(gaps), space)
        self.inputs = self.coordinates(rows.parameters)

        self._shared: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = collections.defaultdict(threading.Lock)

    def embed(self, kind: type[Statistics], *hints: Any) -> Embedding | None:
        """The rows under a kind of statistics, which are fitted once however many ask."""

        def fit() -> Embedding | None:
            fitted = kind.fit(self.stream.child(kind.__name__).generator(), self, *hints)
            return None if fitted is None else Embedding(*fitted)

        return self._once(kind, fit)

    def shared(self, work: Callable[["TrainingSet"], T]) -> T:
        """Other work that several estimators need."""
        return self._once(work, lambda: work(self))

    def _once(self, name: Hashable, work: Callable[[], T]) -> T:
        with self._locks[name]:
            if name not in self._shared:
                self._shared[name] = work()
        return self._shared[name]
