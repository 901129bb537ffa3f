"""What all the pictures share: figures, colours, labels, and the choice of outcomes."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from vqrmodels._errors import InputError
from vqrmodels._extras import require
from vqrmodels._results.fitted import Fitted
from vqrmodels._types import Array

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#666666"  # safe for colour-blind readers
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def panels(
    fig: Any, count: int, columns: int = 3, size: tuple[float, float] = (4.2, 3.4), **options: Any
) -> tuple[Any, list[Any]]:
    """`count` axes in rows of `columns`, on `fig` or on a new figure with panels of `size`."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    if fig is None:
        fig = pyplot().figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return fig, [fig.add_subplot(rows, columns, k + 1, **options) for k in range(count)]


def one_panel(ax: Any) -> tuple[Any, Any]:
    if ax is None:
        (ax,) = panels(None, 1, size=(5.4, 4.2))[1]
    return ax.figure, ax


def fitted_of(results: Any) -> Fitted:
    fitted = getattr(results, "_fitted", None)
    if not isinstance(fitted, Fitted):
        raise InputError(f"Pass the results of VQR.fit(), not a {type(results).__name__}.")
    return fitted


def chosen(fitted: Fitted, outcomes: Any) -> list[int]:
    """The positions of an outcome or of several; all by default."""
    if outcomes is None:
        return list(range(fitted.grid.d))
    return [fitted.spec.outcome(name) for name in listed(outcomes, "outcomes")]


def listed(given: Any, name: str) -> list[Any]:
    """One value or several, as a list that is not empty."""
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not values:
        raise InputError(f"{name} is empty. Give at least one, or leave it out.")
    return values


def plane(fitted: Fitted, pair: Any) -> list[int]:
    """The positions of the two outcomes to draw, or of the only one."""
    if pair is None and fitted.grid.d <= 2:
        return chosen(fitted, None)
    axes = [] if pair is None else chosen(fitted, pair)
    if len(axes) != 2 or axes[0] == axes[1]:
        raise InputError(
            f"Choose two different outcomes of {fitted.design.outcomes}, with pair=(first, second)."
        )
    return axes


def plain(text: Any) -> str:
    """Text that matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def name_of(fitted: Fitted, outcome: int) -> str:
    return plain(fitted.design.outcomes[outcome])


def rank_of(fitted: Fitted, outcome: int) -> str:
    return f"rank of {name_of(fitted, outcome)}"


def described(values: Mapping[str, Any]) -> str:
    """Covariates and their values; the first three, if there are more."""
    parts = [f"{name} = {shown(value)}" for name, value in values.items()]
    return plain(", ".join(parts[:3] + ["..."] * (len(parts) > 3)))


def shown(value: Any) -> str:
    whole = isinstance(value, numbers.Integral)
    return f"{float(value):.5g}" if isinstance(value, numbers.Real) and not whole else str(value)


def rank_axis(fitted: Fitted, axis: int, size: int) -> Array:
    """Ranks to draw along one axis: a lattice's own, else `size` over most of the range."""
    grid = fitted.grid
    if grid.shape:
        return np.unique(grid.nodes[:, axis])
    low, high = (grid.law.marginal_quantile(axis, tail) for tail in (0.01, 0.99))
    return np.linspace(low, high, size)


def about_zero(values: Array) -> dict[str, Any]:
    """Colour options that put zero at the middle of a diverging map."""
    reach = float(np.nanmax(np.abs(values))) or 1.0
    return {"cmap": DIVERGING, "vmin": -reach, "vmax": reach}


def legend_below(fig: Any, ax: Any) -> None:
    """One legend for all the panels, from the labels of `ax`."""
    handles, labels = ax.get_legend_handles_labels()
    managed = type(fig.get_layout_engine()).__name__ == "ConstrainedLayoutEngine"
    place = "outside lower center" if managed else "lower center"
    fig.legend(handles, labels, loc=place, ncols=min(len(labels), 5), frameon=False)
