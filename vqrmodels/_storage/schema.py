"""The terms in which a section's keys are declared, once, for writing, reading and checking.

A declaration gives each key the `Kind` of its value::

    DITHER = Keys({"seed": COUNT, "steps": Member(Floats("d"))})

``DITHER.save(dither)`` takes the attributes of those names, and ``DITHER.load(section, sizes)``
gives them back as keyword arguments. To add a key, add its line to the declaration, and its value
in older files to `migration`.

Shapes are written in named sizes, such as "d" for the number of outcomes. A size that the caller
does not give is set by the first array that has it, and None stands for any length.
"""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from vqrmodels._storage.archive import DAMAGE, Section, pack_sparse, unpack_sparse
from vqrmodels._storage.codec import Reader, Writer

Sizes = dict[str, int]


def require(condition: Any, fault: str) -> None:
    """Report a `fault` of the file, unless the condition holds."""
    if not condition:
        raise ValueError(fault)


def _expect(condition: Any, found: Any, expected: str) -> None:
    if not condition:
        raise ValueError(f"{reprlib.repr(found)} is not {expected}")


class Kind:
    """What a key holds."""

    def write(self, value: Any, writer: Writer) -> Any:
        """The value as the file holds it."""
        is_numpy_scalar = isinstance(value, np.generic)
        return value.item() if is_numpy_scalar else value

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        """The inverse of `write`. It raises ValueError if `saved` is not of this kind."""
        raise NotImplementedError


@dataclass(frozen=True)
class Value(Kind):
    """Any value that passes a test."""

    description: str
    test: Callable[[Any], bool]

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        _expect(self.test(saved), saved, self.description)
        return saved


# These compare types exactly, since to `isinstance` True is an integer.
TEXT = Value("text", lambda value: isinstance(value, str))
FLAG = Value("true or false", lambda value: type(value) is bool)
COUNT = Value("a count", lambda value: type(value) is int and value >= 0)
NUMBER = Value("a number", lambda value: type(value) in (int, float))
POSITIVE = Value("a positive number", lambda value: type(value) in (int, float) and value > 0)
ANYTHING = Value("anything", lambda value: True)


def one_of(*choices: str) -> Value:
    """One of some names."""
    return Value(f"one of {choices}", lambda value: isinstance(value, str) and value in choices)


class Floats(Kind):
    """An array of floats, of a shape in named sizes."""

    dtypes = "f"
    forms: tuple[type, ...] = (np.ndarray,)

    def __init__(self, *shape: str | None, finite: bool = True) -> None:
        self.shape = shape
        self.finite = finite

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        _expect(isinstance(saved, self.forms), saved, "an array")
        require(saved.dtype.kind in self.dtypes, f"an array has the wrong type, {saved.dtype}")
        require(saved.ndim == len(self.shape), f"an array has the wrong shape, {saved.shape}")
        expected = tuple(
            length if name is None else sizes.setdefault(name, length)
            for name, length in zip(self.shape, saved.shape, strict=True)
        )
        require(saved.shape == expected, f"the shapes {saved.shape} and {expected} should agree")
        if self.finite:
            entries = saved.data if sparse.issparse(saved) else saved
            require(np.isfinite(entries).all(), "an array has values that are not finite")
        return saved


class Integers(Floats):
    """An array of integers."""

    dtypes = "iu"


class Flags(Floats):
    """An array of booleans."""

    dtypes = "b"


class Numbers(Floats):
    """An array that may have kept the type in which a user gave it."""

    dtypes = "fiub"


class Sparse(Floats):
    """A sparse matrix."""

    forms = (sparse.csr_array,)


class DenseOrSparse(Floats):
    """A matrix in either form."""

    forms = (np.ndarray, sparse.csr_array)


@dataclass(frozen=True)
class Maybe(Kind):
    """None, or a value of another kind."""

    kind: Kind

    def write(self, value: Any, writer: Writer) -> Any:
        return None if value is None else self.kind.write(value, writer)

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        return None if saved is None else self.kind.read(saved, reader, sizes)


@dataclass(frozen=True)
class ListOf(Kind):
    """Any number of values of one kind."""

    kind: Kind

    def write(self, value: Any, writer: Writer) -> Any:
        return [self.kind.write(each, writer) for each in value]

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        _expect(isinstance(saved, list), saved, "a list")
        return [self.kind.read(each, reader, sizes) for each in saved]


@dataclass(frozen=True)
class Pair(Kind):
    """A tuple of two values."""

    first: Kind
    second: Kind

    def write(self, value: Any, writer: Writer) -> Any:
        return [self.first.write(value[0], writer), self.second.write(value[1], writer)]

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        _expect(isinstance(saved, list | tuple) and len(saved) == 2, saved, "a pair")
        return self.first.read(saved[0], reader, sizes), self.second.read(saved[1], reader, sizes)


@dataclass(frozen=True)
class ByName(Kind):
    """A dictionary from names to values of one kind."""

    kind: Kind

    def write(self, value: Any, writer: Writer) -> Any:
        return {name: self.kind.write(each, writer) for name, each in value.items()}

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        _expect(isinstance(saved, dict), saved, "a dictionary")
        return {
            TEXT.read(name, reader, sizes): self.kind.read(each, reader, sizes)
            for name, each in saved.items()
        }


@dataclass(frozen=True)
class Items(Kind):
    """A dictionary that is saved as a list of its keys and values in pairs."""

    key: Kind
    value: Kind

    def write(self, value: Any, writer: Writer) -> Any:
        return ListOf(Pair(self.key, self.value)).write(value.items(), writer)

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        return dict(ListOf(Pair(self.key, self.value)).read(saved, reader, sizes))


@dataclass(frozen=True)
class Coded(Kind):
    """A value that goes through the codec, since it may hold what JSON cannot, such as dates."""

    kind: Kind

    def write(self, value: Any, writer: Writer) -> Any:
        return writer.value(value)

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        return self.kind.read(reader.value(saved), reader, sizes)


@dataclass(frozen=True)
class Member:
    """An array that is kept in the archive under its key's name, and left out if it is None."""

    kind: Kind

    def put(self, name: str, array: Any, writer: Writer) -> None:
        if sparse.issparse(array):
            writer.arrays |= pack_sparse(name, array)
        elif array is not None:
            writer.arrays[name] = array

    def get(self, name: str, reader: Reader, sizes: Sizes) -> Any:
        is_sparse = f"{name}_data" in reader.arrays or f"{name}_shape" in reader.arrays
        array = unpack_sparse(name, reader.arrays) if is_sparse else reader.arrays.get(name)
        return self.kind.read(array, reader, sizes)


@dataclass(frozen=True)
class Keys(Kind):
    """Named values: an object's attributes, or a mapping's entries.

    Reading passes them to `make` as keyword arguments, and ignores any key that is not declared.
    """

    kinds: Mapping[str, Kind | Member]
    make: Callable[..., Any] = dict

    def write(self, value: Any, writer: Writer, **given: Any) -> dict[str, Any]:
        """`given` has the values that `value` lacks, or holds in another form."""
        meta = {}
        for name, kind in self.kinds.items():
            if name in given:
                entry = given[name]
            else:
                entry = value[name] if isinstance(value, Mapping) else getattr(value, name)
            if isinstance(kind, Member):
                kind.put(name, entry, writer)
            else:
                meta[name] = kind.write(entry, writer)
        return meta

    def read(self, saved: Any, reader: Reader, sizes: Sizes) -> Any:
        _expect(isinstance(saved, Mapping), saved, "a dictionary")
        values = {}
        for name, kind in self.kinds.items():
            try:
                if isinstance(kind, Member):
                    values[name] = kind.get(name, reader, sizes)
                else:
                    require(name in saved, "it is missing")
                    values[name] = kind.read(saved[name], reader, sizes)
            except DAMAGE as error:
                raise ValueError(f"{name}: {error}") from error
        return self.make(**values)

    def save(self, value: Any, **given: Any) -> Section:
        """`write`, as a section of its own."""
        writer = Writer("array")
        return self.write(value, writer, **given), writer.arrays

    def load(self, section: Section, sizes: Sizes | None = None) -> Any:
        """The inverse of `save`."""
        meta, arrays = section
        return self.read(meta, Reader(arrays), dict(sizes or {}))


def joined(*parts: Section) -> Section:
    """One section that holds the keys of several objects."""
    meta = {name: value for part, _ in parts for name, value in part.items()}
    arrays = {name: array for _, part in parts for name, array in part.items()}
    return meta, arrays
