"""Reading JSON files within stated limits, and writing them atomically.

Everything here treats a file as data: nothing that it names is imported or run.
"""

from __future__ import annotations

import base64
import json
import os
import re
import reprlib
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

MAX_FILE_BYTES = 512 * 2**20
MAX_NESTING = 64
MAX_INFLATED_BYTES = 64 * 2**20

FilePath = str | os.PathLike[str]

# The closing quote is optional, so that a cut-off string is passed over once.
_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_KINDS = {dict: "an object", list: "a list", str: "a string", int: "an integer", float: "a number"}


@contextmanager
def reading(path: FilePath, what: str) -> Iterator[Any]:
    """Yield the JSON document in `path`, and name the file in any `ValueError` of the block.

    Args:
        path: A file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.
        what: What the file should hold, such as `"a noise model"`.
    """
    try:
        yield _parse(_read_text(Path(path)))
    except ValueError as error:
        raise ValueError(f"Cannot read {what} from {os.fspath(path)!r}: {error}") from None


def write_json(path: FilePath, document: Any) -> None:
    """Write `document` so that `path` holds either all of it or what it held before."""
    text = json.dumps(document, allow_nan=False) + "\n"
    if len(text) > MAX_FILE_BYTES:
        raise ValueError(
            f"{os.fspath(path)!r} would pass {MAX_FILE_BYTES >> 20} MiB, the most that can be read "
            "back. Save the work in several parts."
        )
    target = Path(path).resolve()
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("x", encoding="ascii") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def field(entry: Any, key: str, kind: type, *, optional: bool = False) -> Any:
    """Return `entry[key]`, which must be of the JSON type `kind` (or absent, if optional)."""
    value = expect(entry, dict, f"the entry that holds {key!r}").get(key)
    if value is None:
        if optional:
            return None
        raise ValueError(f"the field {key!r} is missing.")
    return expect(value, kind, f"the field {key!r}")


def expect(value: Any, kind: type, what: str) -> Any:
    """Return `value`, which must be of the JSON type `kind`. Integers count as floats."""
    if kind is float and type(value) is int and value.bit_length() < 1000:
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is not kind:
        wanted = _KINDS.get(kind, "true or false")
        raise ValueError(f"{what} must be {wanted}, but is {reprlib.repr(value)}.")
    return value


def format_version(document: Any, name: str, newest: int) -> int:
    """Return the version of a document that must be in our format `name`."""
    found = document.get("format") if isinstance(document, dict) else None
    if found != name:
        raise ValueError(f"its 'format' is {reprlib.repr(found)}, where {name!r} is needed.")
    version = field(document, "version", int)
    if version > newest:
        raise ValueError(
            f"its format version is {version}, and this release reads up to {newest}. "
            "Upgrade qiskit-surrogate."
        )
    if version < 1:
        raise ValueError(f"there is no format version {version}.")
    return version


class Inflater:
    """Unpacks the zlib-compressed, base64-encoded fields of one file, under one limit for all."""

    def __init__(self, limit: int = MAX_INFLATED_BYTES) -> None:
        self._limit = self._left = limit

    def __call__(self, text: str) -> bytes:
        stream = zlib.decompressobj()
        try:
            data = stream.decompress(base64.b64decode(text), self._left + 1)
        except (ValueError, zlib.error) as error:
            raise ValueError(f"a compressed field is damaged ({error}).") from None
        if len(data) > self._left:
            raise ValueError(
                f"its compressed fields unpack to more than the limit of {self._limit >> 20} MiB."
            )
        if not stream.eof:
            raise ValueError("a compressed field is cut off.")
        self._left -= len(data)
        return data


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size  # A pipe reports none.
        data = b"" if size > MAX_FILE_BYTES else file.read(size or MAX_FILE_BYTES + 1)
    if max(size, len(data)) > MAX_FILE_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
    try:
        return data.decode(json.detect_encoding(data)).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if error.end == len(data) and error.reason != "invalid start byte":
            raise ValueError("it is cut off in the middle of a character. Copy it again.") from None
        raise ValueError(
            f"it is not text in UTF-8, UTF-16 or UTF-32 (see byte {error.start}). "
            "Unpack it, or save it as UTF-8."
        ) from None


def _parse(text: str) -> Any:
    if not text.strip():
        raise ValueError("it is empty.")
    brackets = _STRING.sub(b"", text.encode()).translate(None, _NOT_BRACKETS)
    depth = _check_nesting(brackets)
    try:
        return json.loads(text, object_pairs_hook=_unique_keys)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        # A cut leaves a bracket open, and spoils at most the last string, number or word.
        at_end = error.msg.startswith("Unterminated") or len(text[error.pos :].rstrip()) < 12
        if depth > 0 and at_end:
            raise ValueError(f"it is cut off at {place}. Copy or save it again.") from None
        raise ValueError(f"it is not valid JSON at {place} ({error.msg}).") from None


def _check_nesting(brackets: bytes) -> int:
    """Refuse deep nesting before the parser recurses; return the brackets left open."""
    depth, chunk = 0, 2**20
    for start in range(0, len(brackets), chunk):
        codes = np.frombuffer(brackets[start : start + chunk], dtype=np.uint8)
        depths = depth + np.cumsum(np.where(np.isin(codes, list(b"[{")), 1, -1))
        if depths.max() > MAX_NESTING:
            raise ValueError(f"it nests deeper than the limit of {MAX_NESTING} levels.")
        depth = int(depths[-1])
    return depth


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entry: dict[str, Any] = {}
    for key, value in pairs:
        if key in entry:
            raise ValueError(f"an object holds the key {reprlib.repr(key)} twice. Remove one.")
        entry[key] = value
    return entry
