"""What is to be fitted: the rows, their design, the grid and the outcomes' units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vqrmodels import _options
from vqrmodels._design import Cells, Design, FittedRows
from vqrmodels._errors import InputError, check_choice
from vqrmodels._fit.controls import Controls
from vqrmodels._fit.dither import Dither
from vqrmodels._fit.restriction import Restriction
from vqrmodels._grid import subspaces
from vqrmodels._grid.base import Grid
from vqrmodels._runtime.limits import Size
from vqrmodels._types import Array, Matrix

# A placeholder, which `ScaledRows` replaces once it knows its number of columns.
_UNRESTRICTED = Restriction(0)


@dataclass(frozen=True, eq=False)
class ScaledRows:
    """The rows as the fit reads them: arrays with no labels, and `endog` over the outcomes' scale.

    Without a `restriction`, every column's potentials are free. `dither` is scaled likewise.
    `controls` are those of a model with instruments.
    """

    endog: Array
    exog: Matrix
    weights: Array
    restriction: Restriction = _UNRESTRICTED
    dither: Dither | None = None
    controls: Controls | None = None

    def __post_init__(self) -> None:
        if self.restriction is _UNRESTRICTED:
            object.__setattr__(self, "restriction", Restriction(self.exog.shape[1]))

    def positive(self) -> ScaledRows:
        """Without the rows of zero weight."""
        if self.weights.all():
            return self
        kept = np.flatnonzero(self.weights)
        return replace(
            self,
            endog=self.endog[kept],
            exog=self.exog[kept],
            weights=self.weights[kept],
            controls=self.controls and self.controls.take(kept),
        )

    def reweighted(self, factors: Array) -> ScaledRows:
        """With the weights multiplied by these, and any first stage estimated again."""
        exog = self.exog
        if (controls := self.controls) is not None:
            exog = controls.moved(exog, controls.instrumented, controls.change(factors))
        return replace(self, exog=exog, weights=self.weights * factors, controls=None)

    @property
    def size(self) -> Size:
        """What the limits need to know."""
        restriction = self.restriction
        groups = tuple(part.stop - part.start for part in restriction.fixed_effects)
        return Size(
            n=len(self.endog),
            d=self.endog.shape[1],
            p=restriction.n_formula,
            shifts=self.exog.shape[1] - restriction.n_formula - sum(groups),
            groups=groups,
            dimensions=lambda m: (
                min(restriction.constant or m, m),
                min(restriction.terms or m, m),
            ),
        )


@dataclass(frozen=True, eq=False)
class Specification:
    """`sample` is None once the data have been removed. Its outcomes hold their dither."""

    design: Design
    sample: FittedRows | None
    grid: Grid
    scale: Array
    degree: int | None = None
    pairwise: bool = False
    dither: Dither | None = None
    kept_cells: Cells | None = None
    """`cells` as they were when the rows were dropped. Files from before format 4 have none."""
    suits_formula: bool = False
    """Whether the grid or the scale was chosen for these terms, by default. It is not saved."""

    @cached_property
    def cells(self) -> Cells | None:
        """The sizes of the fixed effects' groups, if there are any."""
        if self.sample is None or not self.design.fixed_effects:
            return self.kept_cells
        return Cells.of(self.design, self.sample)

    @cached_property
    def restriction(self) -> Restriction:
        return Restriction(
            self.design.n_formula,
            *subspaces.nested_basis(self.grid, self.degree, self.pairwise),
            tuple(self.design.fixed_effects.values()),
        )

    @property
    def param_names(self) -> list[str]:
        """``outcome:term`` for the coefficients at one rank; just the terms with one outcome."""
        outcomes = self.design.outcomes
        terms = self.design.columns
        if len(outcomes) == 1:
            return list(terms)
        return [f"{outcome}:{term}" for outcome in outcomes for term in terms]

    def rows(self, purpose: str) -> FittedRows:
        """The sample, for a `purpose` that cannot do without it."""
        if self.sample is None:
            raise InputError(
                f"{purpose} needs the fitted rows, which remove_data() has dropped. "
                "Pass data where the method takes it, or use results that still hold their rows."
            )
        return self.sample

    def data(self, purpose: str) -> ScaledRows:
        """The sample as the fit reads it, for a `purpose` that cannot do without it."""
        sample = self.rows(purpose)
        endog = sample.endog if (self.scale == 1).all() else sample.endog / self.scale
        dither = self.dither
        if dither is not None:
            dither = replace(
                dither, steps=dither.steps / self.scale, origins=dither.origins / self.scale
            )
        weights = weights_of(sample)
        return ScaledRows(endog, sample.exog, weights, self.restriction, dither, self._controls)

    @cached_property
    def _controls(self) -> Controls | None:
        sample = self.rows("The first stage")
        return Controls.of(self.design, sample, weights_of(sample))

    def recorded(self) -> Array:
        """The outcomes without their dither. An old file lacks them, but rounding restores them."""
        sample = self.rows("The recorded outcomes")
        if self.dither is None:
            return sample.endog
        return self.dither.rounded(sample.endog) if sample.recorded is None else sample.recorded

    def outcome(self, name: Any) -> int:
        """The position of an outcome given by name or by position."""
        outcomes = self.design.outcomes
        position = _options.whole(name)
        if isinstance(position, int | np.integer) and 0 <= position < len(outcomes):
            return int(position)
        check_choice("outcome", name, outcomes)
        return outcomes.index(name)


def weights_of(sample: FittedRows) -> Array:
    """The rows' weights, ones if none were given."""
    return np.ones(len(sample.endog)) if sample.weights is None else sample.weights


def planned_size(design: Design, sample: FittedRows, degree: int | None, pairwise: bool) -> Size:
    """The problem's size before it has a grid."""
    weights = weights_of(sample)
    d = len(design.outcomes)
    share = weights / weights.sum()
    groups = tuple(part.stop - part.start for part in design.fixed_effects.values())

    def dimensions(m: int) -> tuple[int, int]:
        constant = subspaces.dimension(d, m, None, pairwise)  # degree leaves the intercept free
        term = subspaces.dimension(d, m, degree, pairwise)
        return constant, term

    return Size(
        n=int(np.count_nonzero(weights)),
        d=d,
        p=design.n_formula,
        shifts=len(design.columns) - design.n_formula - sum(groups),
        groups=groups,
        dimensions=dimensions,
        effective=None if sample.weights is None else effective_size(share),
    )


def effective_size(share: Array) -> float:
    """Kish's effective sample size, for rows with these shares of the weight."""
    return float(1 / np.sum(share**2))
