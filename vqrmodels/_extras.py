"""Optional dependencies, imported on use."""

from __future__ import annotations

import importlib
from types import ModuleType

from vqrmodels._errors import MissingExtraError


def install_command(requirement: str, extra: str) -> str:
    """How to get an optional dependency, from anywhere and from a checkout."""
    return f'pip install "{requirement}" (or, in a checkout of vqrmodels, pip install ".[{extra}]")'


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs {package}. Install it with {install_command(package, extra)}."
        ) from error
