"""The saved file: a ZIP of one JSON header and NumPy arrays, with no pickle in it."""

from __future__ import annotations

import contextlib
import errno
import io
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from vqrmodels._errors import InputError, VQRError
from vqrmodels._types import Array
from vqrmodels._version import __version__

FORMAT_VERSION = 4
_HEADER = "vqrmodels.json"

Section = tuple[dict[str, Any], dict[str, Array]]
"""A part of a state: what JSON can hold of it, and its arrays."""
Sections = dict[str, Section]
File = str | os.PathLike[str] | IO[bytes]

DAMAGE = (ArithmeticError, AttributeError, LookupError, SyntaxError, TypeError, ValueError)
"""What Python, NumPy and pandas raise when they are handed the wrong contents."""


class DamageError(InputError):
    """A section does not hold what it should. The fault is the error's cause."""


class StoredSections(Sections):
    """Sections as a file holds them, with the `version` of the format that it was written in."""

    def __init__(self, sections: Sections, version: int) -> None:
        super().__init__(sections)
        self.version = version


def _check_version(version: Any) -> None:
    """Refuse a state from a later release."""
    if type(version) is not int or version < 1:
        raise ValueError(f"its format is {version!r}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"These results were saved in format {version} by a newer vqrmodels; this release "
            f"({__version__}) reads formats up to {FORMAT_VERSION}. Upgrade vqrmodels."
        )


def write(file: File, sections: Sections) -> None:
    """Write to an open file, or to a path by way of a new file that then replaces the old."""
    if not isinstance(file, str | os.PathLike):
        # A ZIP archive is written with seeks, which a compressed or an appending file lacks.
        _binary(file, "write").write(to_bytes(sections, zipfile.ZIP_DEFLATED))
        return
    given = Path(os.path.expanduser(file))
    if given.exists() and not given.is_file():  # a pipe or a device must not be replaced
        with open(given, "wb") as stream:
            _write(stream, sections)
        return
    path = Path(os.path.realpath(given))
    if path.is_file() and _is_read_only(path):  # replacing it needs only the folder's permission
        raise PermissionError(
            errno.EACCES,
            "The file is read-only; make it writable, or save under another name",
            os.fspath(file),
        )
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as stream:
            _write(stream, sections)
            stream.flush()
            os.fsync(stream.fileno())
        if path.is_file():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(file)) from error
    finally:
        if os.path.exists(draft):
            draft.unlink()


def _is_read_only(path: Path) -> bool:
    """Whether we may not write to it, or it is marked so: a superuser may write to anything."""
    return not os.access(path, os.W_OK) or not path.stat().st_mode & 0o222


def _binary(file: Any, method: str) -> IO[bytes]:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise InputError(
            f"path must be a file's name, or a file open in binary mode; got {file!r}."
        )
    return file


def to_bytes(sections: Sections, method: int = zipfile.ZIP_STORED) -> bytes:
    """The file's content. Unlike pickled arrays, it opens under any NumPy."""
    stream = io.BytesIO()
    _write(stream, sections, method)
    return stream.getvalue()


def from_bytes(content: bytes) -> StoredSections:
    """The inverse of `to_bytes`."""
    return read(io.BytesIO(content))


def _write(stream: IO[bytes], sections: Sections, method: int = zipfile.ZIP_DEFLATED) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "release": __version__,
        "sections": {name: meta for name, (meta, _) in sections.items()},
        "arrays": {name: list(arrays) for name, (_, arrays) in sections.items()},
        "outlines": {name: _outlines(section) for name, section in sections.items()},
    }
    with zipfile.ZipFile(stream, "w", method, compresslevel=1) as archive:
        archive.writestr(_HEADER, json.dumps(header))
        for section, (_, arrays) in sections.items():
            for name, array in arrays.items():
                with archive.open(f"{section}/{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)


def read(file: File) -> StoredSections:
    """The inverse of `write`."""
    if isinstance(file, str | os.PathLike):
        with open(os.path.expanduser(file), "rb") as stream:
            return _read(stream, file)
    return _read(io.BytesIO(_binary(file, "read").read()), file)


def _read(stream: IO[bytes], file: File) -> StoredSections:
    try:
        with zipfile.ZipFile(stream) as archive:
            header = json.loads(archive.read(_HEADER))
            _check_version(header["format_version"])
            sections: Sections = {name: (meta, {}) for name, meta in header["sections"].items()}
            for section, names in header["arrays"].items():
                for name in names:
                    # Reading a member whole tests its checksum.
                    member = archive.read(f"{section}/{name}.npy")
                    sections[section][1][name] = _array_from(member)
            if header["format_version"] >= 3:
                _check_outlines(sections, header["outlines"])
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each decompressor has errors of its own
        raise damaged(file, error) from error
    return StoredSections(sections, header["format_version"])


def _array_from(content: bytes) -> Array:
    """An .npy file's array. NumPy allocates what the header claims, so test the claim first."""
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    held = len(content) - stream.tell()
    if math.prod(shape) * max(dtype.itemsize, 1) != held:
        raise ValueError(f"an array claims the shape {shape}, but holds {held} bytes")
    stream.seek(0)
    return np.load(stream, allow_pickle=False)


def _outlines(section: Section) -> dict[str, int]:
    """For each key and array, a checksum of its types and shapes, but not of its values.

    The sections' declarations cannot tell a lost value from one that may be null, nor know the
    types of a user's labels or the number of a bootstrap's draws. These checksums can.
    """
    meta, arrays = section
    outlines = {key: _outline(value) for key, value in meta.items()}
    for name, array in arrays.items():
        outlines[f"{name}.npy"] = f"{array.dtype.str}{array.shape}"
    return {key: zlib.crc32(outline.encode()) for key, outline in outlines.items()}


def _outline(value: Any) -> str:
    """JSON, with each scalar replaced by the name of its type."""
    if isinstance(value, dict):
        return "{" + ",".join(sorted(map(_outline, value.values()))) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_outline, value)) + "]"
    if value is None:
        return "null"
    if isinstance(value, bool):
        return "boolean"
    return "string" if isinstance(value, str) else "number"


def _check_outlines(sections: Sections, written: dict[str, dict[str, int]]) -> None:
    if sections.keys() != written.keys():
        raise ValueError("it does not have the sections that were written")
    for name, section in sections.items():
        found = _outlines(section)
        for key, checksum in written[name].items():
            if found.get(key) != checksum:
                raise ValueError(f"{name}/{key} lacks the types and shapes that were written")


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Report any fault in what is read within as damage to `what`."""
    try:
        yield
    except VQRError:
        raise
    except DAMAGE as error:
        raise DamageError(
            f"The saved {what} is damaged ({_reason(error)}). Restore the file from a copy, or "
            f"save the results again."
        ) from error


def _reason(error: BaseException | None) -> str:
    return f"{error} is missing" if isinstance(error, KeyError) else str(error)


def damaged(file: object, error: BaseException | None) -> InputError:
    """The error for a file that cannot be read."""
    name = os.fspath(file) if isinstance(file, os.PathLike) else getattr(file, "name", file)
    return InputError(
        f"{name!r} is truncated or damaged, or was not written by VQRResults.save "
        f"({_reason(error)}). Restore it from a copy, or save the results again."
    )


def pack_sparse(name: str, matrix: sparse.csr_array) -> dict[str, Array]:
    """A sparse matrix as four plain arrays."""
    return {
        f"{name}_data": matrix.data,
        f"{name}_indices": matrix.indices,
        f"{name}_indptr": matrix.indptr,
        f"{name}_shape": np.array(matrix.shape),
    }


def unpack_sparse(name: str, arrays: Mapping[str, Array]) -> sparse.csr_array:
    """The inverse of `pack_sparse`."""
    data, indices, indptr = (arrays[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
    return checked_sparse(name, data, indices, indptr, tuple(arrays[f"{name}_shape"].tolist()))


def checked_sparse(
    name: str, data: Array, indices: Array, indptr: Array, shape: tuple[int, ...]
) -> sparse.csr_array:
    """A sparse matrix from its parts. SciPy and our kernels follow indices without checking."""
    rows, columns = shape
    is_sound = (
        indices.dtype.kind == indptr.dtype.kind == "i"
        and indptr.shape == (rows + 1,)
        and indptr[0] == 0
        and data.shape == indices.shape == (indptr[-1],)
        and (indptr[1:] >= indptr[:-1]).all()
        and ((indices >= 0) & (indices < columns)).all()
    )
    if not is_sound:
        raise ValueError(f"the indices of {name!r} do not fit its shape")
    return sparse.csr_array((data, indices, indptr), shape=shape)
