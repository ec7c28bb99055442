"""Matching new data with those that a model was built on: by name, by index and by level.

Every entry point that takes data reads them here, and every fit saves its `Schema`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from glabcjax.basics.arrays import is_traced
from glabcjax.simulators import data, labels
from glabcjax.simulators.labels import NONE, Labels
from glabcjax.simulators.trials.columns import Columns, Table, columns_of


class Aligned(NamedTuple):
    """A row of each for every trial, in the order of the data."""

    rows: np.ndarray
    covariates: np.ndarray
    row_labels: Labels


class Schema(NamedTuple):
    """Only a model by trial has columns, and its labels are those of its rows."""

    labels: Labels | None = NONE  # None if a stored fit lacks them
    outputs: Columns = Columns()
    covariates: Columns = Columns()
    usual: Any = None  # the model's own covariates, a row for each trial

    @classmethod
    def from_record(cls, record: dict[str, Any] | None) -> "Schema":
        if record is None:
            return cls(None)
        return cls(
            record["labels"] and Labels.from_record(record["labels"]),
            Columns.from_record(record["outputs"]),
            Columns.from_record(record["covariates"]),
            record["usual"],
        )

    def to_record(self) -> dict[str, Any]:
        return {
            "labels": self.labels and self.labels.to_record(),
            "outputs": self.outputs.to_record(),
            "covariates": self.covariates.to_record(),
            "usual": self.usual,
        }

    @property
    def names(self) -> Labels:
        """Of the model's data."""
        known = self.labels or NONE
        return self.outputs.labelled(known) if self.outputs.fields else known

    def align(self, observed: Table, covariates: Table = None) -> Aligned:
        """Any number of trials, with the covariates given, or their own, or else the model's."""
        rows, index = self.read(observed)
        if rows.ndim != 2:
            shapes = {field.name: field.shape for field in self.outputs.fields}
            raise ValueError(
                f"observed needs one trial a row, each of shape {shapes.get(None, shapes)}. It "
                f"holds {rows.shape[:-1]} of them."
            )
        count = len(rows)
        if not self.covariates.size:
            return Aligned(rows, np.zeros((count, 0)), index)
        if covariates is None and not self.is_brought(observed, index):
            if len(self.usual) != count:
                raise ValueError(
                    f"observed has {count:,} trials, and the model's covariates have "
                    f"{len(self.usual):,}. Pass covariates= with a row for each trial."
                )
            return Aligned(rows, self.usual[np.argsort(self.order(index, count))], index)
        table = observed if covariates is None else covariates
        given, own = read_covariates(self.covariates, table)
        if len(given) != count:
            raise ValueError(
                f"covariates has {len(given):,} rows and observed has {count:,}. Each needs one "
                "for every trial."
            )
        order = labels.paired("covariates", own, "observed", index, count)
        if covariates is not None:
            _require_same_keys(observed, covariates, order)
            self.require_own(observed, slice(None), given[order])
        return Aligned(rows, given[order], index)

    def arrange(self, observed: Table, like: Any) -> Any:
        """One data set in the order and the form of the model's, which are shaped as `like`.

        Data of another size come back as they are, for the caller to refuse.
        """
        if self.outputs.fields and not is_traced(observed):
            return self._as_own_trials(observed)
        is_dict = isinstance(like, Mapping)
        is_by_label = isinstance(observed, Mapping) and not is_dict
        plain = labels.arrange("observed", list(observed.values()) if is_by_label else observed)
        if data.size(plain) != data.size(like):  # or else their labels would be blamed
            return plain
        names = _without_labels(observed, like) if self.labels is None else self.labels
        arranged = labels.arrange("observed", observed, _numbered(names))
        if isinstance(arranged, Mapping):
            if names.is_table and not is_dict and set(arranged) == set(names.order):
                return np.column_stack([arranged[name] for name in names.order])
        elif is_dict and names.rows:
            return data.to_numpy("observed", dict(zip(names.rows, arranged)), any_kind=True)
        elif is_dict and len(like) > 1 and (own := labels.of_rows(observed).rows):
            raise ValueError(f"observed has the labels {labels.some(own)}, and needs {list(like)}.")
        return arranged

    def read(self, observed: Table, or_codes: bool = False) -> tuple[Any, Labels]:
        """The outputs of each trial, and the labels of the rows."""
        if not self.outputs.is_named and labels.is_frame(observed):
            observed = observed.drop(columns=list(self._found(observed)), errors="ignore")
        return self.outputs.read("observed", observed, or_codes=or_codes)

    def is_brought(self, observed: Table, index: Labels) -> bool:
        """Whether the data hold their covariates. Those that may under other names are refused."""
        if self._found(observed):
            return True
        others = set(index.levels) - set((self.labels or NONE).levels) - {None}
        given = set(columns_of(observed)) - {None}
        if self.outputs.is_named or given & set(self.outputs.titles):
            others |= given - set(index.levels) - set(self.outputs.titles)
        if others := others - set(self.outputs.titles):
            wanted = [title or "covariates" for title in self.covariates.titles]
            raise ValueError(
                f"observed lacks the covariates {wanted}, and has {sorted(others, key=str)} beside "
                "its outputs. Rename those, or pass covariates=. To use the model's own "
                "covariates, pass the outputs alone."
            )
        return False

    def order(self, index: Labels, count: int, strict: bool = True) -> list[int]:
        """The row of the data for each of the model's trials.

        Unless `strict`, labelled data go by position if the model's had no labels.
        """
        known = self.labels or NONE
        numbers = tuple(range(count))
        own = labels.by_level(index, known).rows
        order = labels.places_of(own or numbers, known.rows or numbers) if index.axes else None
        if order is None:
            if own and not _is_slice(index) and (strict or known.rows):
                raise ValueError(
                    f"observed has the index {labels.some(own)}, and the model's trials have "
                    f"{labels.some(known.rows or numbers)}. Give the data their covariates, by "
                    "name, or call .reset_index(drop=True) to match them by position."
                )
            return list(numbers)
        if order != sorted(order) and not (index.is_named and known.is_named):
            labels.refuse_row_numbers("observed", own, known.rows)
        return order

    def require_own(self, observed: Table, order: Any, given: Any) -> None:
        """Refuse `given` covariates that are the data's own, in other rows than `order` says."""
        if not self._found(observed):
            return
        try:
            own = self.covariates.read("observed", observed)[0][order]
        except (TypeError, ValueError):
            return  # so they are not the same
        if own.shape != given.shape or np.array_equal(own, given):
            return
        if np.array_equal(own[np.lexsort(own.T)], given[np.lexsort(given.T)]):
            raise ValueError(
                f"The data have the same {sorted(self._found(observed))} as the covariates, in "
                "different rows. Leave out the covariates, or drop those columns from the data."
            )

    def _found(self, observed: Table) -> set[str]:
        """The covariates among the data's columns, or in their index."""
        titles = set(self.covariates.titles) - set(self.outputs.titles)
        return {title for title in titles & set(columns_of(observed)) if title is not None}

    def _as_own_trials(self, observed: Table) -> Table:
        """The model's simulator holds its covariates, so any that the data bring must be those."""
        rows, index = self.read(observed, or_codes=True)
        if rows.shape[:-1] != self.usual.shape[:-1]:
            return self.outputs.decode(rows, typed=False)
        count = len(rows)
        if not self.covariates.size or not self.is_brought(observed, index):
            order = self.order(index, count, strict=bool(self.covariates.size))
            return self.outputs.decode(rows[order], typed=False)
        given = read_covariates(self.covariates, observed)[0]
        known = self.labels or NONE
        numbers = tuple(range(count))
        own = labels.by_level(index, known).rows
        for places in labels.places_of(own or numbers, known.rows or numbers), list(numbers):
            if places is not None and np.array_equal(given[places], self.usual):
                return self.outputs.decode(rows[places], typed=False)
        raise ValueError(
            f"observed has other values of {sorted(self._found(observed))} than the model's "
            "trials, or has them in another order. For other covariates, build a new Model."
        )


def read_covariates(columns: Columns, covariates: Table) -> tuple[np.ndarray, Labels]:
    rows, index = columns.read("covariates", covariates)
    if rows.ndim != 2:
        raise ValueError(f"covariates needs one row for each trial, got {rows.shape[:-1]} of them.")
    for trial, column in np.argwhere(~np.isfinite(rows))[:1]:
        raise ValueError(
            f"The covariate {columns.labels('covariates')[column]} of trial {trial} is "
            f"{rows[trial, column]}. Fill it in, or leave the trial out."
        )
    return np.asarray(rows), index


def _require_same_keys(observed: Table, covariates: Table, order: list[int]) -> None:
    """A column that both tables have, with a value of its own in each row, shows a wrong pair."""
    ours = columns_of(observed)
    for name, theirs in columns_of(covariates).items():
        if name is None or name not in ours or np.ndim(theirs) != 1 or np.ndim(ours[name]) != 1:
            continue
        places = labels.places_of(tuple(theirs), tuple(ours[name]))
        if places is not None and places != order and len(set(ours[name])) == len(order):
            raise ValueError(
                f"observed and covariates have the same values of {name!r}, in different rows. "
                f"Call .set_index({name!r}) on both, or pass one table."
            )


def _is_slice(index: Labels) -> bool:
    """Whether these are the row numbers of a stretch of a longer table."""
    rows = index.rows
    if index.is_named or not rows or not isinstance(rows[0], int | np.integer):
        return False
    return rows == tuple(range(rows[0], rows[0] + len(rows)))


def _numbered(names: Labels) -> Labels:
    """Arrays that had no labels count their rows, so that a shuffled index is noticed."""
    if names.parts:
        return names._replace(parts=tuple((name, _numbered(own)) for name, own in names.parts))
    return names._replace(axes=names.axes or (None,))


def _without_labels(observed: Table, like: Any) -> Labels:
    """All that is known of the data of a fit that was stored without their labels."""
    is_dict = isinstance(like, Mapping)
    found = labels.labels_of(observed)
    has_labels = any(any(own.axes) for own in (found, *dict(found.parts).values()))
    is_by_name = is_dict and set(found.rows or ()) == set(like)
    if (has_labels and not is_by_name) or (found.parts and not is_dict):
        raise ValueError(
            "observed has labels, and this likelihood was saved by a release that kept none. "
            "Put the data in the order of the model's, and pass them as plain arrays."
        )
    return labels.labels_of(dict.fromkeys(like)) if is_dict else NONE
