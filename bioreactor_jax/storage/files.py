"""Read and decode files, and write them safely. Every reader and writer uses these functions."""

import codecs
import contextlib
import os
import re
import stat
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from bioreactor_jax.errors import InputError

FORMAT = 1
MAX_FILE_BYTES = 2**30
MAX_MODEL_BYTES = 2**24  # For model, experiment and SBML files, whose parsers need far more memory per byte.
MAX_KEY_PARTS = 100

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950, 850)), "mac-roman")
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{MAX_KEY_PARTS}}}", re.MULTILINE)


class Content(NamedTuple):
    """The bytes already read from a file, to pass to a reader in place of its path."""

    path: Path
    content: bytes


class CannotWrite(InputError):
    """A file cannot be written, for example because the disk is full or permission is denied."""


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("cannot read the file: it is a folder, a pipe or a device.")
        check_size("the file", status.st_size, limit)
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the file: {getattr(error, 'strerror', error)}.") from None


def beside(path: Path, name: str) -> Path:
    """Resolve a file name relative to the file at `path`. The name may have Windows backslashes."""
    return path.parent / (name if os.path.exists(path.parent / name) else name.replace("\\", "/"))


def check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{what} has {size / 2**20:,.2f} MiB, and the limit is {limit / 2**20:,g} MiB.")


def read_description(path: Path) -> str:
    """Return the text of a file that describes a model, an experiment or a problem."""
    return decode(read_bytes(path, MAX_MODEL_BYTES))


def decode(content: bytes, encoding: str | None = None) -> str:
    """Decode bytes to text with uniform line ends, and without the padding that an interrupted logger leaves."""
    encoding = encoding or detected_encoding(content)
    try:
        text = _mostly_utf8(content) if encoding == "utf-8" else content.decode(encoding)
    except UnicodeError:
        raise InputError(f"the file is not text in {encoding}.") from None
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding '{encoding}'.") from None
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _mostly_utf8(content: bytes) -> str:
    """Decode UTF-8. A stray byte, which another program may have appended, is read as Windows-1252."""
    try:
        return content.decode()
    except UnicodeError:
        western = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
        return content.decode(errors="surrogateescape").translate(western)


def detected_encoding(content: bytes, expected: Iterable[str] = ()) -> str:
    """Guess the encoding: a form of Unicode, or else the code page that yields most of the `expected` names.

    The default is Windows-1252.
    """
    head = content[:2000].rstrip(b"\0")
    if marked := next((codec for mark, codec in _MARKS if content.startswith(mark)), None):
        return marked
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if content.isascii() or _decodes(content, "utf-8"):
        return "utf-8"
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", head)
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    sample = content[: 2**20].decode(errors="replace")
    if 3 * sample.count("\ufffd") < len(sample) - len(sample.encode("ascii", "ignore")):
        return "utf-8"
    names = [name.casefold() for name in expected if not name.isascii()]

    def spelled(page: str) -> int:
        return sum(map(content[: 2**20].decode(page, "replace").casefold().__contains__, names))

    page = max(_CODE_PAGES, key=spelled) if names else _CODE_PAGES[0]
    return page if _decodes(content, page) else "latin-1"


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True


def parse_toml(text: str) -> dict[str, Any]:
    """Return the tables of a model or experiment file, after checking its format version."""
    if _DEEP_KEY.search(text):  # The parser's time and memory grow with the square of a key's number of parts.
        raise InputError(f"a dotted key may have {MAX_KEY_PARTS} parts.")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}.{_toml_hint(text, error)}") from None
    level: list[Any] = [tables]
    for _ in range(MAX_KEY_PARTS):
        inner = (container.values() if isinstance(container, dict) else container for container in level)
        level = [value for values in inner for value in values if isinstance(value, dict | list)]
    if level:
        raise InputError(f"tables and lists may nest {MAX_KEY_PARTS} deep.")
    version = tables.pop("format", FORMAT)
    if isinstance(version, str):
        raise InputError(f"write format = {FORMAT}, with no quotes.")
    if version != FORMAT:
        raise InputError(f"the file has format {version!r}, and this version reads format {FORMAT}. Upgrade it.")
    return tables


def _toml_hint(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    for pattern, hint in (
        ("^```", "Remove the code fence."),
        ("[“”„‘’]", "Use straight quotes."),
        (r"[^\S \t]|[\u200b\ufeff]", "The line has a no-break space or an invisible character."),
        (r"\\", "Write a path with / or in 'single quotes'."),
        (r"= *-?\d+,\d", "Write decimals with a point."),
        (r"= *-?\.\d", "Write a digit before the point."),
    ):
        if re.search(pattern, line):
            return f" {hint}"
    return ""


def write_text(path: Path, text: str) -> None:
    """Replace `path` in one step, so that an interruption or a full disk leaves its earlier content whole."""
    write_bytes(path, text.encode(errors="replace"))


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
        raise CannotWrite(f"cannot write {path}: {error.strerror}. What it held before is untouched.") from None


def write_from(path: Path, offset: int, content: bytes, durable: bool = False) -> None:
    """Replace everything after `offset` with `content`. If writing fails, the file ends at `offset`."""
    try:
        with path.open("r+b" if offset else "wb", buffering=0) as file:
            if file.seek(0, os.SEEK_END) < offset:
                raise OSError(0, "something else has shortened it")
            file.truncate(file.seek(offset))
            try:
                rest = memoryview(content)
                while rest:
                    rest = rest[file.write(rest) :]
                if durable:
                    os.fsync(file.fileno())
            except OSError:
                with contextlib.suppress(OSError):
                    file.truncate(offset)
                raise
    except OSError as error:
        raise CannotWrite(f"cannot write {path}: {error.strerror}.") from None
