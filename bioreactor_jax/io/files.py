"""Bytes to text, and text to disk, for every reader and writer."""

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any

from bioreactor_jax.errors import InputError

FORMAT = 1
MAX_FILE_BYTES = 2**30

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


def read_bytes(path: Path) -> bytes:
    try:
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise InputError(f"the file has {size / 2**30:.1f} GiB, and the limit is {MAX_FILE_BYTES / 2**30:g} GiB.")
        with path.open("rb") as file:
            return file.read(MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}.") from None


def decode(content: bytes, encoding: str | None = None) -> str:
    """Unicode in any of its forms, or else the Western Windows code page, with one kind of line end."""
    head = content[:2000]
    marked = next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for codec in [encoding or marked] if encoding or marked else ["utf-8", "cp1252", "latin-1"]:
        try:
            return content.decode(str(codec)).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"unknown encoding '{encoding}'.") from None
    raise InputError(f"the file is not text in {encoding or marked}.")


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a model or experiment file, after checking its format version."""
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}.") from None
    version = tables.pop("format", FORMAT)
    if version != FORMAT:
        raise InputError(f"the file has format {version!r}, and this version reads format {FORMAT}. Upgrade it.")
    return tables


def write_text(path: Path, text: str) -> None:
    """Replace `path` in one step, so that an interruption or a full disk leaves its earlier content whole."""
    write_bytes(path, text.encode())


def write_bytes(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from None
