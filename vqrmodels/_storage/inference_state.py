"""The saved sections on inference, covariance and leverage. Every key is part of the format."""

from __future__ import annotations

import numpy as np

from vqrmodels._fit.estimation import Solution
from vqrmodels._fit.specification import Specification
from vqrmodels._inference.bootstrap import Bootstrap
from vqrmodels._inference.covariance import Covariance, NoCovariance
from vqrmodels._inference.dependence import Dependence, Inference
from vqrmodels._inference.meat import Meat
from vqrmodels._inference.sandwich import Sandwich, SandwichParts
from vqrmodels._inference.satterthwaite import ClusterLeverage
from vqrmodels._storage.archive import Section, Sections, reading
from vqrmodels._storage.schema import (
    COUNT,
    FLAG,
    NUMBER,
    POSITIVE,
    TEXT,
    Floats,
    Integers,
    Items,
    Keys,
    ListOf,
    Maybe,
    Member,
    Sizes,
    Sparse,
    Value,
    joined,
    one_of,
    require,
)

_CODES = Value(
    "one or two columns of codes",
    lambda codes: codes.dtype.kind in "iu" and codes.shape[1:] in ((), (2,)) and codes.min() == 0,
)
_INFERENCE = Keys(
    {
        "bandwidth": Maybe(POSITIVE),
        "maxlags": Maybe(COUNT),
        "clusters": Member(Maybe(_CODES)),
    }
)
_CLUSTER_COLUMNS = Keys({"columns": ListOf(TEXT)})  # the section "clusters", which may be absent

# The section "covariance" holds the keys of several objects.
_KIND = Keys({"kind": one_of("none", "robust", "cluster", "HAC", "bootstrap")})
_DEPENDENCE = Keys(
    {
        "clusters": Maybe(COUNT),
        "second_clusters": Maybe(COUNT),
        "maxlags": Maybe(COUNT),
        "rows": Maybe(COUNT),
    }
)
_BOOTSTRAP = Keys(
    {
        "failures": Items(COUNT, TEXT),
        "deviations": Member(Floats("draws", "unknowns")),
        "student": FLAG,
        "seeds": Member(Maybe(Integers("draws"))),
        "method": one_of("refit", "score"),
    }
)
_SQUARE = Member(Sparse("unknowns", "unknowns"))
_ROOT = Member(Sparse(None, "unknowns"))
_SANDWICH = Keys({"bandwidth": NUMBER, "bread": _SQUARE, "border": _ROOT})
# Two-way clusters have three meats: each way's, and their intersection's. All else has one.
_MEATS = [Keys({f"{way}meat": _SQUARE, f"{way}root": _ROOT}) for way in ("", "second_", "shared_")]
# The section "leverage", and for a second way of clustering "second_leverage".
_WAYS = ("leverage", "second_leverage")
_CLUSTER_LEVERAGE = Keys(
    {
        "to_basis": Member(Floats("terms_and_levels", "rank")),
        "directions": Member(Floats("directions", "rank")),
        "leverages": Member(Floats("directions")),
        "owners": Member(Integers("directions")),
        "others": Member(Floats("rank", "rank")),
        "cells": Member(Sparse("clusters", "levels")),
        "level_weights": Member(Floats("levels")),
        "weights": Member(Floats("clusters")),
    },
    ClusterLeverage,
)


def inference_state(inference: Inference, covariance: Covariance) -> Sections:
    """Enough for every standard error, band and test, without the rows."""
    dependence = covariance.dependence
    first, second = (*dependence.clusters, None, None)[:2]
    parts = [
        _KIND.save(covariance),
        _DEPENDENCE.save(dependence, clusters=first, second_clusters=second),
    ]
    if isinstance(covariance, Bootstrap):
        parts.append(_BOOTSTRAP.save(covariance))
    elif isinstance(covariance, Sandwich):
        parts.append(_SANDWICH.save(covariance.parts))
        for keys, meat in zip(_MEATS, covariance.parts.meats, strict=False):
            parts.append(keys.save(dict(zip(keys.kinds, (meat.matrix, meat.root), strict=True))))
    sections = {"inference": _INFERENCE.save(inference), "covariance": joined(*parts)}
    if inference.columns:
        sections["clusters"] = _CLUSTER_COLUMNS.save(inference)
    for name, way in zip(_WAYS, covariance.cluster_leverages, strict=False):
        sections[name] = _CLUSTER_LEVERAGE.save(way)
    return sections


def inference_from(
    sections: Sections, spec: Specification, solution: Solution, sizes: Sizes
) -> tuple[Inference, Covariance]:
    """The inverse of `inference_state`."""
    with reading("covariance"):
        covariance = _covariance_from(sections, spec, solution, sizes)
    with reading("inference"):
        keys = _INFERENCE.load(sections["inference"], sizes)
        if "clusters" in sections:
            keys["columns"] = tuple(_CLUSTER_COLUMNS.load(sections["clusters"])["columns"])
        inference = Inference(wanted=covariance.kind != "none", **keys)
        if inference.wanted:
            _check_agreement(inference, covariance.dependence, spec, sizes["nobs"])
    return inference, covariance


def _covariance_from(
    sections: Sections, spec: Specification, solution: Solution, sizes: Sizes
) -> Covariance:
    section = sections["covariance"]
    kind = _KIND.load(section)["kind"]
    dependence = _dependence_from(section, sizes)
    if kind == "none":
        require(not section[1], "it holds arrays, though its kind is 'none'")
        return NoCovariance()
    leverages = _leverages_from(sections, dependence, solution)
    if kind == "bootstrap":
        keys = _BOOTSTRAP.load(section, sizes)
        require(len(keys["deviations"]) >= 2, "it has fewer than two draws")
        return Bootstrap(dependence=dependence, cluster_leverages=leverages, **keys)

    is_two_way = len(dependence.clusters) == 2
    has_more_meats = any(name.startswith(("second_", "shared_")) for name in section[1])
    require(is_two_way == has_more_meats, "second_clusters does not agree with its arrays")
    ways = _MEATS if is_two_way else _MEATS[:1]
    meats = tuple(Meat(*keys.load(section, sizes).values()) for keys in ways)
    parts = SandwichParts(
        meats=meats, cluster_leverages=leverages, **_SANDWICH.load(section, sizes)
    )
    sandwich = Sandwich(lambda: parts, spec.grid, solution, dependence)
    require(sandwich.kind == kind, f"its clusters and lags are not those of the kind {kind!r}")
    return sandwich


def _leverages_from(
    sections: Sections, dependence: Dependence, solution: Solution
) -> tuple[ClusterLeverage, ...]:
    """A fit from before format 3 has none, and keeps the degrees of freedom that it had then."""
    names = [name for name in _WAYS if name in sections]
    if not names:
        return ()
    require(names == list(_WAYS[: len(dependence.clusters)]), "its leverages are not its clusters'")
    space = solution.coordinates.space
    sizes = {"terms_and_levels": space.dense + space.groups, "levels": space.groups}
    ways = []
    for name, count in zip(names, dependence.clusters, strict=True):
        way = _CLUSTER_LEVERAGE.load(sections[name], sizes | {"clusters": count})
        steps = np.diff(way.owners, prepend=0, append=count - 1)
        require((steps >= 0).all(), "the owners of its leverages are not clusters in order")
        ways.append(way)
    return tuple(ways)


def _dependence_from(section: Section, sizes: Sizes) -> Dependence:
    keys = _DEPENDENCE.load(section, sizes)
    first = keys.pop("clusters")
    second = keys.pop("second_clusters")
    require(first is not None or second is None, "it has second_clusters, but no clusters")
    counts = tuple(count for count in (first, second) if count is not None)
    require(all(2 <= count <= sizes["nobs"] for count in counts), "it cannot have those clusters")
    length = None if keys["maxlags"] is None else sizes["nobs"]
    require(keys["rows"] == length, "maxlags and rows do not agree with the fit")
    return Dependence(counts, **keys)


def _check_agreement(
    inference: Inference, dependence: Dependence, spec: Specification, nobs: int
) -> None:
    """What was asked for must be what the covariance has. The clusters' codes go with the rows."""
    require(inference.maxlags == dependence.maxlags, "its lags are not the covariance's")
    if spec.sample is not None:
        codes = inference.clusters
        require(codes is None or len(codes) == nobs, "its clusters are not one to a row")
        counts = inference.dependence(nobs).clusters
        require(counts == dependence.clusters, "its clusters are not the covariance's")
