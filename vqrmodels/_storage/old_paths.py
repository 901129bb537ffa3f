"""The paths by which released pickles name private classes that have since moved."""

from __future__ import annotations

import sys
from types import ModuleType

MOVED = {
    "_results.distribution.contours.Contours": "_results.regions.contours.Contours",
    "_results.distribution.smoothed.SmoothedSets": "_results.regions.smoothed.SmoothedSets",
    "_transport.terms.Terms": "_transport.terms.TermBasis",
    "learn._selection.Terms": "learn._selection.Candidate",
}


def register() -> None:
    """Let `pickle` find each class that has been imported so far under its old path too."""
    for old, new in MOVED.items():
        home, _, name = f"vqrmodels.{new}".rpartition(".")
        if home in sys.modules:
            old_home, _, old_name = f"vqrmodels.{old}".rpartition(".")
            setattr(_module(old_home), old_name, getattr(sys.modules[home], name))


def _module(name: str) -> ModuleType:
    """The module of this name. If it is gone, an empty one takes its place, as for its packages."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]
