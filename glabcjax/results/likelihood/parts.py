"""A fitted likelihood's parts as plain records, and back.

The tags here, and the names of those classes' fields, are the stored format. A change to a field,
or to what a class computes from it, needs a new format, and a migration of the old.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from glabcjax.learning import fit, truncation
from glabcjax.learning.autoregressive import (
    baseline,
    density,
    links,
    recurrence,
    scale,
    sequence,
    table,
)
from glabcjax.learning.estimators import ESTIMATORS, adjusted_sample
from glabcjax.learning.gaussian_process import emulator, process, residuals
from glabcjax.learning.networks import convolution, mixture_density, validity
from glabcjax.learning.regression import adjustment, coordinates, radial_basis, trend
from glabcjax.learning.summaries import (
    coded_table,
    coded_values,
    image_summaries,
    mean_patterns,
    regression_summaries,
    relevant_outputs,
    repeated_rows,
)
from glabcjax.learning.trials import coding, column, features
from glabcjax.learning.trials.density import TrialDensity
from glabcjax.learning.trials.trend import TrialTrend
from glabcjax.proposals.gaussians import Gaussians
from glabcjax.proposals.tailed import Tailed
from glabcjax.storage import codec
from glabcjax.storage.frozen import scaling
from glabcjax.storage.frozen.summaries import Summaries
from glabcjax.storage.outline import UnknownTag

PARTS: dict[str, type] = {
    "standardiser": scaling.Standardiser,
    # One trial.
    "trial density": TrialDensity,
    "trial features": features.TrialFeatures,
    "range": features.Range,
    "column density": column.ColumnDensity,
    "column coding": coding.ColumnTransform,
    "column trend": TrialTrend,
    # A whole data set.
    "fit": fit.Fit,
    "region": truncation.Truncation,
    "tailed mixture": Tailed,
    "gaussians": Gaussians,
    "success": validity.ValidityClassifier,
    "coordinates": coordinates.Coordinates,
    "scales": coordinates.Scales,
    "relevant outputs": relevant_outputs.RelevantOutputs,
    "output transform": scaling.OutputTransform,
    "regression summaries": regression_summaries.RegressionSummaries,
    "mixture density": mixture_density.MixtureDensity,
    "mixture shape": mixture_density.Shape,
    "trend": trend.Trend,
    "bend": radial_basis.RadialBasis,
    "adjusted sample": adjusted_sample.AdjustedSample,
    "adjustment": adjustment.Adjustment,
    "conditioned": fit.Conditioned,
    "mean patterns": mean_patterns.MeanPatterns,
    "coded values": coded_values.CodedValues,
    "value kinds": coded_values.Kind,
    "sequence density": sequence.SequenceDensity,
    "past": sequence.Past,
    "links": links.Links,
    "recurrence": recurrence.Recurrence,
    "value density": density.ValueDensity,
    "value form": density.ValueForm,
    "value networks": density.Networks,
    "places": density.Places,
    "baseline": baseline.Baseline,
    "log scale": scale.LogScale,
    "coded table": coded_table.CodedTable,
    "table density": table.TableDensity,
    "table form": table.TableForm,
    "image summaries": image_summaries.ImageSummaries,
    "convolution": convolution.Convolution,
    "repeated rows": repeated_rows.RepeatedRows,
    "emulator": emulator.Emulator,
    "summary emulator": emulator.SummaryEmulator,
    "process": process.GaussianProcess,
    "process kernels": process.Kernels,
    "residuals": residuals.ResidualDensity,
}
# Fields that are stored under another name than their own.
KEYS = {
    "truncation": "region",
    "validity": "success",
    "radial_basis": "bend",
    "statistics": "summariser",
}
FIELDS = {key: name for name, key in KEYS.items()}


def stored_classes() -> dict[str, type]:
    """By tag. An estimator's is its name, unless it is listed above."""
    return {kind.name: kind for kind in ESTIMATORS} | PARTS


def to_record(part: Any) -> Any:
    tags = {kind: tag for tag, kind in stored_classes().items()}
    if type(part) in tags:
        names = codec.fields_of(type(part))
        fields = {KEYS.get(name, name): to_record(getattr(part, name)) for name in names}
        return {tags[type(part)]: fields}
    if isinstance(part, Summaries):
        return {"frozen summaries": codec.encode(part)}
    if isinstance(part, np.dtype):
        return {"dtype": part.name}
    if isinstance(part, Mapping):
        return {"dict": {name: to_record(own) for name, own in part.items()}}
    if type(part) in (list, tuple):
        return type(part)(map(to_record, part))
    return part


def from_record(record: Any) -> Any:
    if isinstance(record, list | tuple):
        return type(record)(map(from_record, record))
    if not isinstance(record, Mapping):
        return record
    ((tag, content),) = record.items()
    if tag == "frozen summaries":
        return codec.decode(Summaries, content)
    if tag == "dtype":
        return np.dtype(content)
    if tag == "dict":
        return {name: from_record(own) for name, own in content.items()}
    kinds = stored_classes()
    if tag not in kinds:
        raise UnknownTag(f"The likelihood holds a {tag!r}, which this glabcjax does not know.")
    return kinds[tag](**{FIELDS.get(key, key): from_record(own) for key, own in content.items()})
