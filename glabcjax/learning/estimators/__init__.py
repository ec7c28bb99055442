"""The estimators of the likelihood. A new one is a class in a file here, and a line below.

Of those that are direct and do equally well, the earlier is preferred.
"""

from glabcjax.learning.estimators.adjusted_sample import AdjustedSample
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.estimators.dependent_values import DependentValues
from glabcjax.learning.estimators.image_density import ImageDensity
from glabcjax.learning.estimators.independent_values import IndependentValues
from glabcjax.learning.estimators.normal_values import NormalValues
from glabcjax.learning.estimators.output_density import OutputDensity
from glabcjax.learning.estimators.row_density import RowDensity
from glabcjax.learning.estimators.summary_density import SummaryDensity
from glabcjax.learning.estimators.table_values import TableValues

ESTIMATORS: list[type[Estimator]] = [
    OutputDensity,
    NormalValues,
    IndependentValues,
    TableValues,
    DependentValues,
    RowDensity,
    SummaryDensity,
    ImageDensity,
    AdjustedSample,
]
