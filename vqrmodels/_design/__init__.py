"""The one layer through which users' data passes: formulas, arrays, checks and new rows."""

from vqrmodels._design.arrays import from_arrays
from vqrmodels._design.build import check_rows, from_formula
from vqrmodels._design.cells import Cells, covariates_of_effects
from vqrmodels._design.design import Design, DesignRows, Point
from vqrmodels._design.effects import RowEffect
from vqrmodels._design.instruments import with_instruments
from vqrmodels._design.outcomes import (
    residual_spreads,
    residual_summary,
    spreads_of_signs,
    typical_residuals,
    warn_about_outcomes,
)
from vqrmodels._design.sample import FittedRows
from vqrmodels._formula.fixed_effects import unidentified
from vqrmodels._formula.scope import caller_namespace

__all__ = [
    "Cells",
    "Design",
    "DesignRows",
    "FittedRows",
    "Point",
    "RowEffect",
    "caller_namespace",
    "check_rows",
    "covariates_of_effects",
    "from_arrays",
    "from_formula",
    "residual_spreads",
    "residual_summary",
    "spreads_of_signs",
    "typical_residuals",
    "unidentified",
    "warn_about_outcomes",
    "with_instruments",
]
