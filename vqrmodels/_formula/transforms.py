"""patsy's stateful transforms, split into learning a plain state and applying it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy

from vqrmodels import _options
from vqrmodels._errors import InputError, warn
from vqrmodels._types import Array

State = dict[str, Any]
NAMES = {
    patsy.bs: "bs",
    patsy.cr: "cr",
    patsy.cc: "cc",
    patsy.te: "te",
    patsy.center: "center",
    patsy.standardize: "standardize",
}


def transform(
    name: str, code: str, state: State | None, args: tuple[Any, ...], options: dict[str, Any]
) -> tuple[Any, State]:
    """Apply a transform, learning its state if there is none. Rows with NaN stay NaN."""
    if "x" in options:
        args = (options.pop("x"), *args)
    # All the positional arguments of te() are data. For the others, only the first is.
    n_inputs = len(args) if name == "te" else 1
    inputs = [np.asarray(each, dtype=float) for each in args[:n_inputs]]
    if any(np.isinf(each).any() for each in inputs):
        raise InputError(
            f"The values inside {code} are infinite in some rows, as the log of zero is. Drop "
            f"those rows or change the transform."
        )
    gaps_by_input = [np.isnan(each).reshape(len(each), -1).any(axis=1) for each in inputs]
    gaps = np.any(gaps_by_input, axis=0)
    if gaps.any():
        inputs = [each[~gaps] for each in inputs]
    learn, apply = _STEPS[name]
    if state is None:
        if gaps.all():
            raise InputError(f"No rows are left: the values inside {code} are all missing.")
        state = {"transform": name, **learn(code, *inputs, *args[n_inputs:], **options)}
    if gaps.all():
        return np.full((len(gaps), *state["shape"]), np.nan), state
    values = apply(code, state, *inputs)
    state.setdefault("shape", list(values.shape[1:]))
    if gaps.any():
        known = values
        values = np.full((len(gaps), *known.shape[1:]), np.nan)
        values[~gaps] = known
    return (pd.Series(values, copy=False) if values.ndim == 1 else values), state


def transform_class(function: Any) -> type | None:
    """The class behind a function made by `patsy.stateful_transform`, else None."""
    found = getattr(function, "__patsy_stateful_transform__", None)
    return found if isinstance(found, type) else None


def own_transform(
    function: Any, state: State | None, args: tuple[Any, ...], options: dict[str, Any]
) -> tuple[Any, State]:
    """Apply a transform of the user's, whose state is the attributes of its instance."""
    kind: Any = transform_class(function)
    instance = kind()
    if state is None:
        instance.memorize_chunk(*args, **options)
        instance.memorize_finish()
        slots = [name for base in kind.__mro__ for name in vars(base) if _is_slot(base, name)]
        names = [*getattr(instance, "__dict__", ()), *slots]
        state = {"attributes": {k: getattr(instance, k) for k in names if hasattr(instance, k)}}
    for name, value in state["attributes"].items():
        setattr(instance, name, value)
    return instance.transform(*args, **options), state


def _is_slot(kind: type, name: str) -> bool:
    return inspect.ismemberdescriptor(vars(kind)[name])


def _learn_center(code: str, x: Array) -> State:
    return {"mean": np.atleast_1d(x.mean(axis=0)), "scale": np.ones(1)}


def _learn_standardize(
    code: str, x: Array, center: bool = True, rescale: bool = True, ddof: int = 0
) -> State:
    scale = np.atleast_1d(x.std(axis=0, ddof=ddof) if rescale else 1.0)
    if not (scale > 0).all():
        raise InputError(f"The values inside {code} are constant. Remove the term.")
    return {"mean": np.atleast_1d(x.mean(axis=0) if center else 0.0), "scale": scale}


def _apply_affine(code: str, state: State, x: Array) -> Array:
    return (x - state["mean"]) / state["scale"]


def _learn_bs(
    code: str,
    x: Array,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    for option, value in {"df": df or 0, "degree": degree}.items():
        if value < 0 or value != int(value):
            raise InputError(f"In {code}, {option} must be a whole number, not {value!r}.")
    if (df or 0) > len(x):
        raise InputError(f"{code} has more columns than the {len(x)} rows. Lower df.")
    least = degree + bool(include_intercept)
    if df is not None and df < least:
        raise InputError(f"In {code}, df must be at least {least}. Raise it or lower degree.")
    # Each inner knot adds one column. As in patsy, they are evenly spaced quantiles of x.
    n_inner = None if df is None else int(df - least)
    if knots is None:
        knots = np.percentile(x, 100 * np.linspace(0, 1, n_inner + 2)[1:-1]) if n_inner else []
    knots = _all_knots(code, x, knots, n_inner, lower_bound, upper_bound)
    if (outside := _outside(x, knots[0], knots[-1])).any():
        raise InputError(
            f"The value {x[outside][0]:.10g} is outside the knots of {code}, {knots[0]:.10g} to "
            f"{knots[-1]:.10g}. Widen lower_bound and upper_bound, or leave them out."
        )
    return {
        "knots": knots,
        "degree": int(degree),
        "include_intercept": bool(include_intercept),
    }


def _apply_bs(code: str, state: State, x: Array) -> Array:
    """The B-spline basis at x. Beyond the boundary knots it continues along its tangent."""
    from scipy.interpolate import BSpline

    lower, upper = state["knots"][[0, -1]]
    degree = state["degree"]
    knots = np.r_[[lower] * degree, state["knots"], [upper] * degree]
    # With the identity for coefficients, one spline gives every function of the basis at once.
    first = 0 if state["include_intercept"] else 1
    coefficients = np.eye(len(knots) - degree - 1)[:, first:]
    spline = BSpline(knots, coefficients, degree)
    x = x.reshape(len(x))
    nearest = np.clip(x, lower, upper)
    basis = spline(nearest)
    if (outside := _outside(x, lower, upper)).any():
        _warn_outside(code, lower, upper)
        if degree:
            basis[outside] += (x - nearest)[outside, None] * spline(nearest[outside], nu=1)
    return basis


def _outside(x: Array, lower: float, upper: float) -> Array:
    rounding = 1e-14 * max(abs(lower), abs(upper))
    return (x < lower - rounding) | (x > upper + rounding)


def _warn_outside(code: str, lower: float, upper: float) -> None:
    warn(
        f"Some values are outside the knots of {code}, whose fitted range is {lower:.10g} to "
        f"{upper:.10g}. The spline continues there as a straight line."
    )


def _cubic_learner(cyclic: bool) -> Callable[..., State]:
    """The function that learns the state of cr(), or of cc() if the spline is `cyclic`."""

    def learn(
        code: str,
        x: Array,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
    ) -> State:
        # The basis has a column for each knot, the two bounds among them. It loses one for each
        # constraint, and one more if it is cyclic. That gives the count of inner knots.
        lost = 0 if constraints is None else len(np.atleast_2d(constraints))
        count = None if df is None else _options.whole(df) - 2 + lost + cyclic
        if (count is None and knots is None) or (count is not None and not 0 < count < len(x)):
            raise InputError(
                f"{code} needs knots, or a df of at least {3 - lost - cyclic} and below the "
                f"number of rows, such as df=4."
            )
        if knots is None and count is not None:
            lower, upper = _all_knots(code, x, [], None, lower_bound, upper_bound)
            distinct = np.unique(x[(x >= lower) & (x <= upper)])
            knots = np.percentile(distinct, np.linspace(0, 100, count + 2)[1:-1])
        knots = _all_knots(code, x, knots, count, lower_bound, upper_bound)
        return {
            "knots": knots,
            "cyclic": cyclic,
            "range": [min(x.min(), knots[0]), max(x.max(), knots[-1])],
            "projection": _projection(constraints, lambda: _cubic_basis(x, knots, cyclic)),
        }

    return learn


def _apply_cubic(code: str, state: State, x: Array) -> Array:
    if not state["cyclic"] and _outside(x, *state["range"]).any():
        _warn_outside(code, *state["range"])
    return _project(_cubic_basis(x, state["knots"], state["cyclic"]), state)


def _cubic_basis(x: Array, knots: Array, cyclic: bool) -> Array:
    spline = patsy.cc if cyclic else patsy.cr
    return spline(x, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1])


def _learn_te(code: str, *margins: Array, constraints: Any = None) -> State:
    return {"projection": _projection(constraints, lambda: patsy.te(*margins))}


def _apply_te(code: str, state: State, *margins: Array) -> Array:
    return _project(patsy.te(*margins), state)


def _all_knots(
    code: str, x: Array, inner: Any, count: int | None, lower: float | None, upper: float | None
) -> Array:
    """The lower bound, the `inner` knots and the upper bound. `df` has asked for `count` inner."""
    inner = np.sort(np.asarray(inner, dtype=float).ravel())
    if count is not None and count != len(inner):
        raise InputError(f"In {code}, df implies {count} knots, not {len(inner)}. Give only one.")
    knots = np.r_[x.min() if lower is None else lower, inner, x.max() if upper is None else upper]
    steps = np.diff(knots)
    if not (steps >= 0).all():
        raise InputError(
            f"The knots of {code} must lie between its bounds, {knots[0]:.10g} and "
            f"{knots[-1]:.10g}. Move the knots, or set lower_bound and upper_bound."
        )
    if not steps.all():
        raise InputError(
            f"{code} has tied knots at {knots[steps.argmin()]:.10g}, as happens when many rows "
            f"share a value. Lower df, give distinct knots=[...], or use C() for few values."
        )
    return knots


def _projection(constraints: Any, basis: Callable[[], Array]) -> Array | None:
    """A basis of the coefficients b that satisfy the constraints C b = 0.

    It is the null space of C, read from the full QR decomposition of its transpose, as in patsy.
    """
    if constraints is None:
        return None
    if isinstance(constraints, str) and constraints == "center":
        constraints = basis().mean(axis=0)
    matrix = np.atleast_2d(np.asarray(constraints, dtype=float))
    orthogonal, _ = np.linalg.qr(matrix.T, mode="complete")
    return np.ascontiguousarray(orthogonal[:, len(matrix) :])


def _project(basis: Array, state: State) -> Array:
    return basis if state["projection"] is None else basis @ state["projection"]


_STEPS: dict[str, tuple[Callable[..., State], Callable[..., Array]]] = {
    "bs": (_learn_bs, _apply_bs),
    "cr": (_cubic_learner(cyclic=False), _apply_cubic),
    "cc": (_cubic_learner(cyclic=True), _apply_cubic),
    "te": (_learn_te, _apply_te),
    "center": (_learn_center, _apply_affine),
    "standardize": (_learn_standardize, _apply_affine),
}
