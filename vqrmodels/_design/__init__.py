"""The one layer through which users' data passes: formulas, arrays, checks and new rows."""

from .arrays import from_arrays
from .build import from_formula
from .checks import warn_about_outcomes
from .design import Design, Point, Rows
from .sample import Sample
from .scope import caller_namespace

__all__ = [
    "Design",
    "Point",
    "Rows",
    "Sample",
    "caller_namespace",
    "from_arrays",
    "from_formula",
    "warn_about_outcomes",
]
