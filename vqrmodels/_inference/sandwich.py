"""The sandwich covariance ``H^-1 S H^-1`` of the potentials, as an M-estimator.

H is the objective's Hessian, and S the covariance of the rows' scores. Both are sparse.
A function's variance takes one solve with H's Cholesky factor; the inverse is never formed.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from vqrmodels._fit.estimation import Solution, explained
from vqrmodels._fit.functionals import LinearFunctional
from vqrmodels._fit.specification import ScaledRows
from vqrmodels._grid.base import Grid
from vqrmodels._inference import first_stage, meat
from vqrmodels._inference.covariance import Covariance, symmetric_root
from vqrmodels._inference.dependence import Dependence, Inference
from vqrmodels._inference.hessian import Step, estimate_hessian
from vqrmodels._inference.many_effects import ManyEffects
from vqrmodels._inference.meat import Meat
from vqrmodels._inference.satterthwaite import ClusterLeverage
from vqrmodels._inference.scores import estimate_meats
from vqrmodels._numerics.chunks import chunks
from vqrmodels._runtime.memory import reserve
from vqrmodels._transport.block_hessian import BlockHessian, Factor
from vqrmodels._types import Array

_MANY_FUNCTIONS = 1000  # up to so many, their own covariance is cheap to decompose
_MANY_EFFECTS = 500  # unknowns; fewer are not worth eliminating
_RIDGE = 1e-10  # of H's typical diagonal entry
_WORTH_ELIMINATING = 500_000  # functions times the largest category's unknowns


@dataclass(frozen=True)
class SandwichParts:
    """``H = bread - border' border``, and S, in the problem's units.

    `meats` holds one S, or three for two-way clusters: each way's, and their intersection's.
    """

    bread: sparse.csr_array
    border: sparse.csr_array
    meats: tuple[Meat, ...]
    bandwidth: float
    cluster_leverages: tuple[ClusterLeverage, ...] = ()


def sandwich_parts(
    data: ScaledRows, grid: Grid, solution: Solution, inference: Inference
) -> SandwichParts:
    """Estimate H and S from the rows of positive weight."""
    data = data.positive()
    problem, theta = solution.problem(data, grid)
    steps = _dithered_steps(data, solution.coordinates.unit)
    bread, border, bandwidth = estimate_hessian(
        problem, theta, solution.width, inference.bandwidth, steps
    )
    meats = estimate_meats(problem, theta, solution.width, inference)
    if data.controls is not None:
        # The scores that would move the potentials as far as the first stage's error does.
        errors = first_stage.Errors(data.controls, inference)
        moves = first_stage.responses(data, grid, solution, errors)
        moves = np.column_stack([solution.coordinates.reduce(each) for each in moves])
        scores = (bread @ moves - border.T @ (border @ moves)).T
        roots = errors.roots(data.controls.residuals)
        meats = tuple(own.beside(root @ scores) for own, root in zip(meats, roots, strict=True))
    leverages = tuple(ClusterLeverage.of(problem, way) for way in inference.ways)
    return SandwichParts(bread, border, meats, bandwidth, leverages)


def _dithered_steps(data: ScaledRows, unit: float) -> dict[int, Step]:
    """The steps of the dithered outcomes, by column. `unit` is the problem's unit of outcome."""
    dither = data.dither
    if dither is None:
        return {}
    steps = {}
    for j in np.flatnonzero(~np.isnan(dither.origins)):
        # A recorded value is at the middle of its step.
        places = ((data.endog[:, j] - dither.origins[j]) / dither.steps[j] + 0.5) % 1
        steps[int(j)] = Step(dither.steps[j] / unit, places)
    return steps


class Sandwich(Covariance):
    """Built by `make` on first use, and factorised once.

    The function ``c' theta`` has the influence ``v = H^-1 c``, and the variance ``v' S v``.
    """

    def __init__(
        self,
        make: Callable[[], SandwichParts],
        grid: Grid,
        solution: Solution,
        dependence: Dependence,
    ) -> None:
        self.dependence = dependence
        if dependence.clusters:
            self.kind = "cluster"
        elif dependence.maxlags is not None:
            self.kind = "HAC"
        else:
            self.kind = "robust"
        self._source: Callable[[], SandwichParts] | SandwichParts = make
        self._coordinates = solution.coordinates
        self._mass = grid.mass[solution.coordinates.order]
        self._factor: Factor | None = None
        self._effects: ManyEffects | None = None
        self._lock = threading.RLock()

    @classmethod
    def of(cls, data: ScaledRows, grid: Grid, solution: Solution, inference: Inference) -> Sandwich:
        """The covariance of a solution, left for its first use."""
        dependence = inference.dependence(int(np.count_nonzero(data.weights)))
        return cls(
            lambda: sandwich_parts(data, grid, solution, inference), grid, solution, dependence
        )

    @property
    def parts(self) -> SandwichParts:
        with self._lock, explained("The covariance"):
            if not isinstance(self._source, SandwichParts):
                self._source = self._source()
            return self._source

    def compute(self) -> None:
        _ = self.parts

    @property
    def bandwidth(self) -> float:
        return self.parts.bandwidth

    @property
    def cluster_leverages(self) -> tuple[ClusterLeverage, ...]:
        return self.parts.cluster_leverages if self.dependence.clusters else ()

    def _ridge(self) -> Array:
        """What to add to H's diagonal, to make it definite.

        H is singular: one vector can be added to every point's potentials, and a constant traded
        between the intercept and a category's effects. A large entry holds one point and one level
        of each category at zero. The point is that of most curvature, for the best conditioning.
        """
        space = self._coordinates.problem_space
        diagonal = self.parts.bread.diagonal()
        typical = max(float(np.median(diagonal)), 1.0)
        point = np.argmax(space.split(diagonal)[0][:, 0]) if space.free else 0
        return typical * (_RIDGE + space.pinned(int(point)))

    def _centred(self, solved: Array) -> Array:
        """The influences, with the free block centred under the grid's masses.

        A row's score is the grid's masses less its own shares, times its terms, but S is built from
        the shares alone. A centred influence gives the masses no weight, so that loses nothing.
        """
        space = self._coordinates.space
        if not space.free:
            return solved
        solved = np.ascontiguousarray(solved)
        free = solved[: space.free_size].reshape(space.m, -1)
        free -= self._mass @ free
        return solved

    def _weights(self, linear: LinearFunctional) -> Array:
        """The functions' weights on the problem's unknowns, (q, unknowns)."""
        size = linear.space.size
        reserve(40 * len(linear) * size)
        return linear.weights()[:, self._coordinates.places[:size]] * self._coordinates.units[:size]

    def _influence(self, weights: Array) -> Array:
        """``H^-1`` times each row of `weights`, (unknowns, q)."""
        return self._centred(self._factorised().solve(weights.T))

    def solve_gradients(self, gradients: Array) -> Array:
        """The weights on the scores of functions with these gradients in the potentials."""
        return self._influence(gradients[:, self._coordinates.places] * self._coordinates.units)

    def solve_scores(self, totals: Array) -> Array:
        """The transpose of `solve_gradients`: the potentials' change for one sum of scores."""
        space = self._coordinates.space
        totals = totals.copy()
        if space.free:
            free = space.split(totals)[0]
            free -= np.outer(self._mass, free.sum(axis=0))
        return self._coordinates.restore(self._factorised().solve(totals[:, None])[:, 0])

    def _factorised(self) -> Factor:
        with self._lock:
            if self._factor is None:
                space = self._coordinates.problem_space
                matrix = BlockHessian.restore(space, self.parts.bread, self.parts.border)
                self._factor = matrix.factorise(self._ridge())
            return self._factor

    def _covariance(self, weights: Array, two_way: Callable[[Array, Array, Array], Array]) -> Array:
        """``V' S V`` for the influences V. `two_way` combines those of two-way clusters."""
        reserve(32 * len(self.parts.meats) * len(weights) ** 2)
        influence = self._influence(weights)
        ways = [part.covariance(influence) for part in self.parts.meats]
        return ways[0] if len(ways) == 1 else two_way(*ways)

    def joint_matrix(self, linear: LinearFunctional) -> Array:
        with explained("The covariance"):
            return self._covariance(self._weights(linear), meat.two_way_covariance)

    def matrix(self, linear: LinearFunctional) -> Array:
        with explained("The covariance"):
            return self._covariance(self._weights(linear), meat.two_way_rescaled)

    def standard_root(self, linear: LinearFunctional) -> Array:
        """Where the functions outnumber the unknowns, the root comes from the unknowns' own."""
        space = linear.space
        if len(linear) <= max(space.dense_size, _MANY_FUNCTIONS):
            return super().standard_root(linear)
        with explained("The covariance"):
            weights = self._sparse_weights(linear)
            used = np.unique(weights.indices)
            units = np.zeros((len(used), space.size))
            units[np.arange(len(used)), used] = 1.0
            root, errors = symmetric_root(self._covariance(units, meat.two_way_covariance))
            root = weights[:, used].toarray() @ (errors[:, None] * root)
        lengths = np.linalg.norm(root, axis=1, keepdims=True)
        return root / np.where(lengths > 0, lengths, np.inf)

    def std_errors(self, linear: LinearFunctional) -> Array:
        space = linear.space
        meats = self.parts.meats
        effects = space.levels[-1] * space.d if space.levels else 0
        eliminate = effects > max(_MANY_EFFECTS, space.free_size) and (
            self._effects is not None or len(linear) * effects > _WORTH_ELIMINATING
        )
        longest = max(space.size - eliminate * effects, *(part.root.shape[0] for part in meats))
        ways = np.empty((len(meats), len(linear)))
        with explained("The covariance"):
            for chunk in chunks(len(linear), longest, at_least=16):
                some = linear[chunk]
                if eliminate:
                    found = self._eliminated().variances(self._sparse_weights(some), self._centred)
                else:
                    influence = self._influence(self._weights(some))
                    found = np.array([part.variances(influence) for part in meats])
                ways[:, chunk] = found
        return np.sqrt(ways[0] if len(ways) == 1 else meat.two_way_variances(*ways))

    def _eliminated(self) -> ManyEffects:
        with self._lock:
            if self._effects is None:
                space = self._coordinates.space
                parts = self.parts
                hessian = parts.bread - parts.border.T @ parts.border + sparse.diags(self._ridge())
                self._effects = ManyEffects(
                    sparse.csr_array(hessian), parts.meats, space.levels[-1], space.d
                )
            return self._effects

    def _sparse_weights(self, linear: LinearFunctional) -> sparse.csr_array:
        """`_weights`, without ever holding a number for each function and fixed effect."""
        space = linear.space
        if not space.levels:
            return sparse.csr_array(self._weights(linear))
        dense = replace(
            linear, terms=linear.terms[:, : space.dense], space=replace(space, levels=())
        )
        levels = sparse.coo_array(linear.terms[:, space.dense :])
        slopes = linear.points @ space.basis[:, : space.d] * self._coordinates.units[-1]
        columns = levels.col.astype(np.int64)[:, None] * space.d + np.arange(space.d)
        rows = np.repeat(levels.row, space.d)
        values = (levels.data[:, None] * slopes[levels.row]).ravel()
        shape = (len(linear), space.groups * space.d)
        effects = sparse.csr_array((values, (rows, columns.ravel())), shape)
        return sparse.csr_array(sparse.hstack([sparse.csr_array(self._weights(dense)), effects]))
