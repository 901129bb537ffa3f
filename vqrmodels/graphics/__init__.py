"""Pictures of a fit. Each function takes the results, and `ax` or `fig`, and returns the figure.

They need matplotlib (the ``plot`` extra), which is imported on use.
"""

from vqrmodels.graphics._comparison import plot_quantreg_comparison
from vqrmodels.graphics._cross import plot_cross_derivatives
from vqrmodels.graphics._distributions import plot_observed_comparison
from vqrmodels.graphics._paths import plot_coefficients
from vqrmodels.graphics._ranks import plot_ranks
from vqrmodels.graphics._regions import plot_regions
from vqrmodels.graphics._surfaces import plot_beta_surface, plot_quantile_surface

__all__ = [
    "plot_beta_surface",
    "plot_coefficients",
    "plot_cross_derivatives",
    "plot_observed_comparison",
    "plot_quantile_surface",
    "plot_quantreg_comparison",
    "plot_ranks",
    "plot_regions",
]
