"""A model and a fit as sections of JSON and arrays. Saved files and pickles both hold this.

Every key here is part of the saved format: change one only with a new format version and a step in
`migration`. `schema` explains the declarations. Their sizes are the glossary's n, d, p and m, and
"unknowns" for the length of the potentials.
"""

from __future__ import annotations

import copyreg
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vqrmodels._design.design import Design, FirstStage
from vqrmodels._design.sample import FittedRows
from vqrmodels._fit.dither import Dither
from vqrmodels._fit.estimation import Settings, Solution, space_for
from vqrmodels._fit.point_masses import PointMass
from vqrmodels._fit.specification import Specification
from vqrmodels._grid.base import Grid
from vqrmodels._grid.lattice import Lattice
from vqrmodels._grid.laws import CONTINUOUS, DiscreteLaw, ReferenceLaw
from vqrmodels._grid.scattered import Scattered
from vqrmodels._results.fitted import Fitted, SampleStatistics
from vqrmodels._storage.archive import (
    FORMAT_VERSION,
    Section,
    Sections,
    StoredSections,
    from_bytes,
    reading,
    to_bytes,
)
from vqrmodels._storage.design_state import (
    cells_from,
    cells_state,
    design_from,
    design_state,
    sample_from,
    sample_state,
    with_aliases,
)
from vqrmodels._storage.inference_state import inference_from, inference_state
from vqrmodels._storage.migration import migrated
from vqrmodels._storage.schema import (
    COUNT,
    FLAG,
    NUMBER,
    POSITIVE,
    TEXT,
    ByName,
    DenseOrSparse,
    Floats,
    Integers,
    Keys,
    ListOf,
    Maybe,
    Member,
    Pair,
    Sizes,
    Sparse,
    joined,
    one_of,
    require,
)
from vqrmodels._storage.scope_state import own_objects
from vqrmodels._transport.coordinates import Coordinates
from vqrmodels._transport.terms import TermBasis

# A model's sections. Those of its design and its rows are in `design_state`.

_UNITS = Keys({"scale": Member(Floats("d"))})
_RESTRICTION = Keys({"degree": Maybe(COUNT), "pairwise": FLAG})
_DITHER = Keys(
    {
        "seed": COUNT,
        "steps": Member(Floats("d")),
        "order": Member(Integers("d")),
        "origins": Member(Floats("d", finite=False)),
    },
    Dither,
)
# The section "grid" has these keys, and either a lattice's axes or scattered points.
_GRID = Keys({"law": one_of(*CONTINUOUS, DiscreteLaw.name), "label": TEXT})
_SCATTERED = Keys(
    {
        "points": Member(Floats("m", "d")),
        "mass": Member(Floats("m")),
        "lower": Member(Floats("d", finite=False)),
        "upper": Member(Floats("d", finite=False)),
    }
)
# With instruments: the sections "first_stage", "first_rows" and "first_table". "first_design" is as
# "design" is.
_FIRST_STAGE = Keys(
    {
        "controls": ListOf(TEXT),
        "excluded": ListOf(COUNT),
        "coefficients": Member(Floats("first columns", "controls")),
    }
)
_FIRST_ROWS = Keys({"first_exog": Member(DenseOrSparse("n", "first columns"))})
_FIRST_TABLE = Keys({"first_stage": Member(Floats("controls", "entries"))})


def _axes(d: int) -> Keys:
    return Keys({f"axis{j}": Member(Floats(None)) for j in range(d)})


# A fit's sections. Those of its standard errors are in `inference_state`.

# `solver_options` are left out, since a backend's options can name files to write.
_SETTINGS = Keys({"solver": TEXT, "method": one_of("exact", "entropic"), "screen": FLAG})
# The section "solution" holds the keys of these three.
_TERMS = Keys(
    {
        "basis": Member(Floats("dense columns", "dense terms")),
        "explained": Member(Maybe(Floats("levels", None))),
    }
)
_COORDINATES = Keys(
    {
        "unit": POSITIVE,
        "stride": POSITIVE,
        "limit": POSITIVE,
        "grid_scale": POSITIVE,
        "trend": Member(Floats("terms and levels", "d")),
        "grid_centre": Member(Floats("d")),
        "order": Member(Integers("m")),
    }
)
_SOLUTION = Keys(
    {
        "objective": NUMBER,
        "duality_gap": NUMBER,
        "epsilon": Maybe(POSITIVE),
        "residual_scale": POSITIVE,
        "potentials": Member(Floats("unknowns")),
        "coupling": Member(Maybe(Sparse("m", "n"))),
    }
)
_POINT_MASS = Keys(
    {
        "value": NUMBER,
        "share": NUMBER,
        "step": Maybe(NUMBER),
        "bound": Maybe(NUMBER),
        "others": ListOf(Pair(NUMBER, NUMBER)),
        "support": Maybe(Pair(NUMBER, NUMBER)),
    },
    PointMass,
)
_FACTS = Keys(
    {
        "nobs": COUNT,
        "n_missing": COUNT,
        "n_singletons": COUNT,
        "weighted": FLAG,
        "effective_nobs": POSITIVE,
        "high_leverage": COUNT,
        "point_masses": ByName(_POINT_MASS),
        "outliers": ByName(Pair(COUNT, NUMBER)),
        "serial_correlation": Maybe(NUMBER),
    },
    SampleStatistics,
)
# What is computed from the rows on first use, and so is saved only once they are dropped.
_GOODNESS = Keys({"prsquared": Maybe(NUMBER), "spread_bias": ByName(ListOf(COUNT))})


def specification_state(spec: Specification) -> Sections:
    """A model's sections."""
    sections: Sections = {
        "design": design_state(spec.design),
        "grid": _grid_state(spec.grid),
        "units": _UNITS.save(spec),
        "restriction": _RESTRICTION.save(spec),
    }
    if spec.dither is not None:
        sections["dither"] = _DITHER.save(spec.dither)
    if spec.sample is not None:
        sections["sample"] = sample_state(spec.sample)
    if spec.kept_cells is not None:
        sections["cells"] = cells_state(spec.kept_cells)
    if (stage := spec.design.first_stage) is not None:
        sections["first_design"] = design_state(stage.design)
        sections["first_stage"] = _FIRST_STAGE.save(stage)
        if spec.sample is not None:
            sections["first_rows"] = _FIRST_ROWS.save(spec.sample)
    return sections


def specification_from(
    stored: StoredSections, namespace: Mapping[str, Any] | None, trusted: bool = False
) -> Specification:
    """The inverse of `specification_state`. `trusted` is for pickles, which can run any code."""
    with reading("model"):
        sections = migrated(stored)

        def design_in(name: str) -> Design:
            names = namespace
            # Copies and workers get a fit as a pickle of today's format, and must stay quiet.
            if not (trusted and stored.version == FORMAT_VERSION):
                names = with_aliases(sections[name], namespace or {}, stored.version)
            return design_from(*sections[name], names, trusted=trusted)

        design = design_in("design")
        sizes = {"d": len(design.outcomes), "p": len(design.columns)}

        sample = None
        if "sample" in sections:
            sample = sample_from(*sections["sample"], sizes)
            require(list(sample.frame) == design.covariates, "its rows have other covariates")
        if sections.keys() & {"first_design", "first_stage", "first_rows", "first_table"}:
            design, sample = _with_first_stage(design, sample, design_in("first_design"), sections)
        dither = None
        if "dither" in sections:
            dither = _DITHER.load(sections["dither"], sizes)
            require(_is_permutation(dither.order), "the dither's order repeats or skips an outcome")
        restriction = _RESTRICTION.load(sections["restriction"])
        return Specification(
            design=design,
            sample=sample,
            grid=_grid_from(sections["grid"], restriction["pairwise"], sizes),
            dither=dither,
            kept_cells=cells_from(sections["cells"], design) if "cells" in sections else None,
            **restriction,
            **_UNITS.load(sections["units"], sizes),
        )


def _with_first_stage(
    design: Design, sample: FittedRows | None, first: Design, sections: Sections
) -> tuple[Design, FittedRows | None]:
    sizes = {"first columns": len(first.columns), "controls": len(first.outcomes)}
    stage = FirstStage(first, **_FIRST_STAGE.load(sections["first_stage"], sizes))
    has_controls = len(set(stage.controls) & set(design.covariates)) == len(first.outcomes)
    has_instruments = stage.excluded and set(stage.excluded) <= set(first.dense_columns)
    require(has_controls and has_instruments, "its first stage does not suit its design")
    if sample is not None:
        sizes["n"] = len(sample.index)
        sample = replace(sample, **_FIRST_ROWS.load(sections["first_rows"], sizes))
    return replace(design, first_stage=stage), sample


def fit_state(fitted: Fitted) -> Sections:
    """The sections that a fit adds to its specification's."""
    coordinates = fitted.solution.coordinates
    first = {} if fitted.first_stage is None else {"first_table": _FIRST_TABLE.save(fitted)}
    return first | {
        "settings": _SETTINGS.save(fitted.settings, solver=fitted.settings.solver_name),
        "solution": joined(
            _TERMS.save(coordinates.terms),
            _COORDINATES.save(coordinates),
            _SOLUTION.save(fitted.solution),
        ),
        "facts": _FACTS.save(fitted.statistics),
        "goodness": _GOODNESS.save(
            {"prsquared": fitted.kept_prsquared, "spread_bias": fitted.kept_spread_bias}
        ),
        **inference_state(fitted.inference, fitted.covariance),
    }


def fit_from(stored: StoredSections, spec: Specification) -> Fitted:
    """The inverse of `fit_state`."""
    sizes = {"d": spec.grid.d, "p": len(spec.design.columns), "m": spec.grid.m}
    if spec.sample is not None:
        sizes["n"] = len(spec.sample.index)
    with reading("fit"):
        sections = migrated(stored)
        solution = _solution_from(sections["solution"], spec, sizes)
        sizes["unknowns"] = len(solution.potentials)
        settings = Settings(epsilon=solution.epsilon, **_SETTINGS.load(sections["settings"]))
        statistics = _FACTS.load(sections["facts"], sizes)
        sizes["nobs"] = statistics.nobs
        kept = _GOODNESS.load(sections["goodness"]).values()
        inference, covariance = inference_from(sections, spec, solution, sizes)
        fitted = Fitted(spec, settings, solution, inference, covariance, statistics, *kept)
        if (stage := spec.design.first_stage) is not None:
            sizes["controls"] = len(stage.controls)
            sizes["entries"] = len(stage.design.dense_columns) + 1
            fitted = replace(fitted, **_FIRST_TABLE.load(sections["first_table"], sizes))
        _check_agreement(fitted)
    return fitted


def _check_agreement(fitted: Fitted) -> None:
    """Sections that are each well formed must also describe one fit."""
    is_exact = fitted.settings.method == "exact"
    require(is_exact == (fitted.solution.epsilon is None), "epsilon does not suit its method")
    facts = fitted.statistics
    named = {*facts.point_masses, *facts.outliers}
    require(named <= set(fitted.design.outcomes), "its facts name an outcome that it lacks")
    sample = fitted.spec.sample
    if sample is not None:
        require(fitted.solution.coupling is not None or not is_exact, "its coupling is missing")
        require(facts.nobs == sample.counted.sum(), "nobs does not agree with its rows")
        require(facts.weighted == (sample.weights is not None), "its weights and facts disagree")


def _grid_state(grid: Grid) -> Section:
    if isinstance(grid, Lattice):
        keys = _axes(grid.d)
        points = keys.save(dict(zip(keys.kinds, grid.axes, strict=True)))
    else:
        points = _SCATTERED.save(grid, lower=grid.law.lower, upper=grid.law.upper)
    return joined(_GRID.save(grid, law=grid.law.name), points)


def _grid_from(section: Section, pairwise: bool, sizes: Sizes) -> Grid:
    keys = _GRID.load(section)
    d = sizes["d"]
    if "points" not in section[1]:
        axes = list(_axes(d).load(section).values())
        # A lattice has as many points as the product of these lengths, so check them first.
        label = " x ".join(str(len(axis)) for axis in axes)
        require(label == keys["label"], f"its axes have the shapes {label}, not {keys['label']}")
        require(all((np.diff(axis) > 0).all() for axis in axes), "an axis is out of order")
        return Lattice(CONTINUOUS[keys["law"]](d), axes, pairwise)
    arrays = _SCATTERED.load(section, sizes)
    law: ReferenceLaw = (
        CONTINUOUS[keys["law"]](d) if keys["law"] in CONTINUOUS else DiscreteLaw(**arrays)
    )
    return Scattered(law, arrays["points"], arrays["mass"], arrays["points"], keys["label"])


def _solution_from(section: Section, spec: Specification, sizes: Sizes) -> Solution:
    sizes = sizes | {"dense columns": len(spec.design.dense_columns)}
    sizes["levels"] = sum(each.stop - each.start + 1 for each in spec.restriction.fixed_effects)
    terms = TermBasis(fixed_effects=spec.restriction.fixed_effects, **_TERMS.load(section, sizes))
    shifts = len(terms.basis) - spec.design.n_formula
    netted = shifts if terms.explained is None else terms.explained.shape[1]
    is_sound = netted >= shifts and terms.width == spec.design.n_formula + netted
    require(is_sound, "the shapes of its terms and of its design should agree")
    space = space_for(spec.restriction, terms, spec.grid)
    sizes["terms and levels"] = terms.width + sum(terms.levels)
    sizes["unknowns"] = space.size
    coordinates = Coordinates(terms=terms, space=space, **_COORDINATES.load(section, sizes))
    require(_is_permutation(coordinates.order), "its order repeats or skips a grid point")
    return Solution(coordinates=coordinates, **_SOLUTION.load(section, sizes))


def _is_permutation(order: Any) -> bool:
    return np.array_equal(np.sort(order), np.arange(len(order)))


def _reduce(fitted: Fitted) -> tuple[Any, ...]:
    sections = specification_state(fitted.spec) | fit_state(fitted)
    return restore, (to_bytes(sections), own_objects(fitted.design))


def restore(archive: bytes, functions: Mapping[str, Any]) -> Fitted:
    """A pickled fit. Pickles refer to this function by name."""
    sections = from_bytes(archive)
    return fit_from(sections, specification_from(sections, functions, trusted=True))


# Whatever holds a fit, such as the results at one rank, then pickles by the same state.
copyreg.pickle(Fitted, _reduce)
