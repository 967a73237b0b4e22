"""An array of cells, each of which is a stretch of one text. A million of them need no million objects."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bioreactor_jax.io.tables.threads import in_threads

# From so many cells on, if each has fewer bytes than that, a column is worked on as one array.
_AT_ONCE, _WIDEST = 1024, 48
_IN_A_PART = 2**16  # These fit the processor's cache.


class Stored(str):
    """A number that was stored as one, so that its point is a decimal point whatever the text around it uses."""

    __slots__ = ()


def encoded(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def decoded(content: bytes) -> str:
    return content.decode(errors="surrogatepass")


def paired(codes: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of codes, in the order in which they come."""
    import pandas

    for other in others:
        codes = pandas.factorize(codes * (other.max() + 1) + other)[0]
    return codes


def first_places(codes: np.ndarray) -> np.ndarray:
    """Of each code, where they are numbered in the order in which they come."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


class Cells:
    """Indexed as a NumPy array of `str` is. `content` is UTF-8, and no cell holds the end of a line."""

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
        """Along the first axis."""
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
        """That byte of each cell, which means nothing for one that is too short."""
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
        """Each cell up to and with its first `mark`, and the rest."""
        marks = np.append(np.flatnonzero(np.frombuffer(self.content, np.uint8) == ord(mark)), len(self.content))
        borders = np.minimum(marks[np.searchsorted(marks, self.starts)] + 1, self.ends)
        return Cells(self.content, self.starts, borders), Cells(self.content, borders, self.ends)

    def _padded(self, width: int, filler: str) -> np.ndarray:
        """Of a column: a row of so many bytes for each cell."""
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
        """Of the longest cell, if there are many and all are short."""
        width = int((self.ends - self.starts).max()) if len(self) >= _AT_ONCE else None
        return width if width and width < _WIDEST else None

    @property
    def parts(self) -> list["Cells"]:
        return [self[first : first + _IN_A_PART] for first in range(0, len(self) or 1, _IN_A_PART)]

    def lines(self) -> bytes:
        """Of a column: each cell on a line, perhaps with spaces after it."""
        if width := self._width:
            rows = self._padded(width + 1, " ")
            rows[:, -1] = ord("\n")
            return rows.tobytes()
        return encoded("\n".join([*self.tolist(), ""]))

    def factorised(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a column: the number of each cell among the distinct texts, and those in the order in which they come."""
        import pandas

        if not (width := self._width):
            return pandas.factorize(np.fromiter(self.tolist(), object, len(self)))
        parts = in_threads(lambda part: part._padded(width + -width % 8, "\n").view(np.uint64), self.parts)
        words = np.concatenate(list(parts)).T
        changes = np.flatnonzero(np.append(True, (words[:, 1:] != words[:, :-1]).any(0)))  # Labels come in stretches.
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
