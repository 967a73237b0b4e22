"""An array of cells stored as spans of one text, so that a million cells do not need a million objects."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bioreactor_jax.io.tables.threads import in_threads

# A column is processed as one array if it has at least _AT_ONCE cells, each shorter than _WIDEST bytes.
_AT_ONCE, _WIDEST = 1024, 48
_IN_A_PART = 2**16  # This many cells fit in the processor's cache.


class Stored(str):
    """The text of a value that was stored as a number. Its point is a decimal point, whatever other cells use."""

    __slots__ = ()


def encoded(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def decoded(content: bytes) -> str:
    return content.decode(errors="surrogatepass")


def paired(codes: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of codes in order of first appearance."""
    import pandas

    for other in others:
        codes = pandas.factorize(codes * (other.max() + 1) + other)[0]
    return codes


def first_places(codes: np.ndarray) -> np.ndarray:
    """Return the index at which each code first appears. The codes must be numbered in order of first appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


class Cells:
    """An array of cells, indexed like a NumPy array of `str`. `content` is UTF-8, and no cell holds a line break."""

    def __init__(self, content: bytes, starts: np.ndarray, ends: np.ndarray, stored: np.ndarray | None = None) -> None:
        self.content, self.starts, self.ends, self.stored = content, starts, ends, stored

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Cells":
        content = encoded("\n".join([*texts, ""]))
        lengths = np.fromiter(map(len, texts if content.isascii() else map(encoded, texts)), np.int64, len(texts))
        ends = np.cumsum(lengths + 1) - 1
        stored = np.array([type(text) is Stored for text in texts]) if Stored in set(map(type, texts)) else None
        return cls(content, ends - lengths, ends, stored)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """Concatenate the parts along the first axis."""
        contents = {id(part.content): part.content for part in parts}
        sizes = np.cumsum([0, *map(len, contents.values())])
        offsets = dict(zip(contents, sizes.astype(np.int32 if sizes[-1] < 2**31 else np.int64), strict=False))
        starts, ends = (
            np.concatenate([getattr(part, side) + offsets[id(part.content)] for part in parts])
            for side in ("starts", "ends")
        )
        flags = [np.broadcast_to(False, part.shape) if part.stored is None else part.stored for part in parts]
        stored = np.concatenate(flags) if any(part.stored is not None for part in parts) else None
        return cls(b"".join([*contents.values(), bytes(_WIDEST)]), starts, ends, stored)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.starts.shape

    @property
    def size(self) -> int:
        return self.starts.size

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: Any) -> Any:
        starts, ends, stored = self.starts[index], self.ends[index], None if self.stored is None else self.stored[index]
        if starts.ndim:
            return Cells(self.content, starts, ends, stored)
        text = decoded(self.content[starts:ends])
        return Stored(text) if stored and text else text

    def reshape(self, *shape: int) -> "Cells":
        stored = None if self.stored is None else self.stored.reshape(shape)
        return Cells(self.content, self.starts.reshape(shape), self.ends.reshape(shape), stored)

    def clear(self, index: Any) -> None:
        self.ends[index] = self.starts[index]

    @property
    def filled(self) -> np.ndarray:
        return self.ends > self.starts

    def bytes_at(self, place: int) -> np.ndarray:
        """Return the byte at `place` in each cell. It is meaningless for a cell that is too short."""
        return np.frombuffer(self.content, np.uint8).take(self.starts + place, mode="clip")

    def last_bytes(self) -> np.ndarray:
        return np.frombuffer(self.content, np.uint8).take(self.ends - 1, mode="clip")

    def equal(self, text: str) -> np.ndarray:
        wanted, codes = encoded(text), np.frombuffer(self.content, np.uint8)
        found = self.ends - self.starts == len(wanted)
        for place, code in enumerate(wanted):
            found[found] = codes[self.starts[found] + place] == code
        return found

    def partition(self, mark: str) -> tuple["Cells", "Cells"]:
        """Split each cell into the part up to and including its first `mark`, and the rest."""
        marks = np.append(np.flatnonzero(np.frombuffer(self.content, np.uint8) == ord(mark)), len(self.content))
        borders = np.minimum(marks[np.searchsorted(marks, self.starts)] + 1, self.ends)
        return Cells(self.content, self.starts, borders), Cells(self.content, borders, self.ends)

    def _padded(self, width: int, filler: str) -> np.ndarray:
        """Return a column as a byte array of shape (cells, width), padded with `filler`."""
        lengths, room = self.ends - self.starts, self.starts.max() + width - len(self.content)
        content = self.content + bytes(room) if room > 0 else self.content
        windows = np.ndarray(len(content) - width + 1, f"V{width}", content, strides=1)
        rows = windows[self.starts].view(np.uint8).reshape(-1, width)
        if lengths.min() == lengths.max():
            rows[:, lengths[0] :] = ord(filler)
        else:
            beyond = (np.arange(width) >= np.arange(width + 1)[:, None]).view(f"V{width}").ravel()[lengths]
            np.copyto(rows, ord(filler), where=beyond.view(bool).reshape(-1, width))
        return rows

    @property
    def _width(self) -> int | None:
        """The length in bytes of the longest cell, if there are many cells and all are short. Otherwise None."""
        width = int((self.ends - self.starts).max()) if len(self) >= _AT_ONCE else None
        return width if width and width < _WIDEST else None

    @property
    def parts(self) -> list["Cells"]:
        return [self[first : first + _IN_A_PART] for first in range(0, len(self) or 1, _IN_A_PART)]

    def lines(self) -> bytes:
        """Return a column as text with one cell on each line, possibly padded with spaces."""
        if width := self._width:
            rows = self._padded(width + 1, " ")
            rows[:, -1] = ord("\n")
            return rows.tobytes()
        return encoded("\n".join([*self.tolist(), ""]))

    def factorised(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a code for each cell of a column, and the distinct texts in order of first appearance."""
        import pandas

        if not (width := self._width):
            return pandas.factorize(np.fromiter(self.tolist(), object, len(self)))
        parts = in_threads(lambda part: part._padded(width + -width % 8, "\n").view(np.uint64), self.parts)
        words = np.concatenate(list(parts)).T
        # Equal labels are usually adjacent, so only the first of each stretch is factorised.
        changes = np.flatnonzero(np.append(True, (words[:, 1:] != words[:, :-1]).any(0)))
        codes = paired(*(pandas.factorize(word[changes])[0] for word in words)).repeat(
            np.diff(changes, append=len(self))
        )
        return codes, np.array(self[first_places(codes)].tolist(), object)

    def tolist(self) -> list:
        if self.starts.ndim > 1:
            return [row.tolist() for row in self]
        texts = list(map(decoded, map(self.content.__getitem__, map(slice, self.starts.tolist(), self.ends.tolist()))))
        for place in () if self.stored is None else np.flatnonzero(self.stored & self.filled).tolist():
            texts[place] = Stored(texts[place])
        return texts

    def __iter__(self) -> Iterator[Any]:
        if self.starts.ndim > 1:
            yield from map(self.__getitem__, range(len(self)))
            return
        for first in range(0, len(self), _AT_ONCE):
            yield from self[first : first + _AT_ONCE].tolist()
