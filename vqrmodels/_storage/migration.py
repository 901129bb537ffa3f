"""Sections of an earlier format, brought up to the current one."""

from __future__ import annotations

import copy
from typing import Any

from vqrmodels._storage.archive import FORMAT_VERSION, Sections, StoredSections
from vqrmodels._storage.codec import Writer


def migrated(stored: StoredSections) -> Sections:
    """The sections as the current format has them. A pickle may hold only a model's or a fit's."""
    if stored.version == FORMAT_VERSION:
        return stored
    # The steps work in place, and what was read may be migrated again.
    sections = {
        name: (copy.deepcopy(meta), dict(arrays)) for name, (meta, arrays) in stored.items()
    }
    steps = (_from_version_1, _from_version_2, _from_version_3)
    for step in steps[stored.version - 1 :]:
        step(sections)
    return sections


def _add(sections: Sections, section: str, **defaults: Any) -> None:
    """Give a section, if it is there, the keys that it lacks. Values are as JSON holds them."""
    if section in sections:
        for key, value in defaults.items():
            sections[section][0].setdefault(key, value)


def _from_version_3(sections: Sections) -> None:
    """Each key that is new in version 4 gets its default. The section "cells" may be absent."""
    _add(sections, "design", weights=None)
    _add(sections, "sample", recorded=None)


def _from_version_2(sections: Sections) -> None:
    """Each key that is new in version 3 gets its default here, by `_add`.

    A new array that is declared as ``Member(Maybe(...))`` needs none: it is read as None.
    """
    if "design" in sections:
        _add(sections, "design", null_vectors=None, combinations=Writer("design").value({}))
        for block in sections["design"][0]["blocks"]:
            block.setdefault("omitted", [])
    if "facts" in sections:
        for mass in sections["facts"][0]["point_masses"].values():
            mass.setdefault("others", [])
            mass.setdefault("support", None)
    _add(sections, "goodness", spread_bias={})
    # Every bootstrap refitted, and had percentile intervals.
    _add(sections, "covariance", student=False, method="refit")


def _from_version_1(sections: Sections) -> None:
    """Version 1 had no restrictions, two-way clusters or serial dependence."""
    _add(sections, "sample", n_singletons=0)
    _add(sections, "facts", n_singletons=0, outliers={}, serial_correlation=None)
    _add(sections, "inference", maxlags=None)
    _add(sections, "covariance", clusters=None, second_clusters=None, maxlags=None, rows=None)
    if "design" in sections:
        _model_from_version_1(sections)
    if "solution" in sections:
        _fit_from_version_1(sections)


def _model_from_version_1(sections: Sections) -> None:
    design = sections["design"][0]
    _add(sections, "design", shift=None, n_formula=len(design["columns"]), fixed_effects=[])
    for variable in design["variables"]:
        variable["keeps_blanks"] = True  # empty text was a level, not a missing value
    sections["restriction"] = {"degree": None, "pairwise": False}, {}


def _fit_from_version_1(sections: Sections) -> None:
    facts = sections["facts"][0]
    facts["point_masses"] = {
        name: {"value": value, "share": share, "step": None, "bound": None}
        for name, (value, share) in facts["point_masses"].items()
    }
    sections["goodness"] = {"prsquared": None}, {}

    # Least squares set the outcomes' unit.
    solution, arrays = sections["solution"]
    _add(sections, "solution", unit=solution["residual_scale"], stride=1.0, limit=1e4)

    # Every potential was free, so the unknowns were a matrix: grid points by terms.
    shape = len(arrays["order"]), len(arrays["basis"])
    for section, name, axes in (("solution", "potentials", 0), ("covariance", "deviations", 1)):
        arrays = sections[section][1]
        if name in arrays:
            if arrays[name].shape[axes:] != shape:
                raise ValueError(f"{name} has the wrong shape, {arrays[name].shape}")
            arrays[name] = arrays[name].reshape(*arrays[name].shape[:axes], -1)
