"""The library's exceptions and warnings, and helpers that raise them."""

import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """A model, file or argument is at fault. The message names the cause and the remedy."""


class NumericalError(RuntimeError):
    """The input was acceptable, but the computation gave no usable result."""


class BioreactorWarning(UserWarning):
    """A result was returned, but should be read with care."""


def warn_of(messages: Iterable[str]) -> None:
    """Issue each message as a warning, attributed to the caller of the function that calls this one."""
    for message in messages:
        warnings.warn(message, BioreactorWarning, stacklevel=3)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect the library's own warnings in a list instead of issuing them. Other warnings are shown as usual."""
    messages: list[str] = []
    show = warnings.showwarning

    def gather(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, BioreactorWarning):
            messages.append(str(message))
        else:
            show(message, category, *place, **more)

    with warnings.catch_warnings(action="always", category=BioreactorWarning):
        warnings.showwarning = gather
        yield messages


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Return an error for an unknown name, suggesting the closest match among the `choices`."""
    known = list(choices)
    by_case = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_case, n=1)
    message = f"unknown {kind} '{name}'."
    if nearest:
        return InputError(f"{message} Did you mean '{by_case[nearest[0]]}'?")
    if not known:
        return InputError(f"{message} There is none to choose from.")
    return InputError(f"{message} Choose from: {', '.join(known[:30])}{', ...' if len(known) > 30 else ''}.")


def optional_module(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that comes with an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f'{purpose} needs an extra. In the source folder, run: pip install ".[{extra}]"') from None


def checked_table(table: object, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """Check that `table` is a mapping and return a copy. If `keys` are given, no other key is allowed."""
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table of `name = value`, got {table!r}.")
    allowed = None if keys is None else list(keys)
    for key in table:
        if allowed is not None and key not in allowed:
            raise unknown("key", key, allowed)
    return dict(table)


def one_or_many(texts: str | Iterable[str]) -> tuple[str, ...]:
    """Return the strings as a tuple. A single string is one item, not a sequence of letters."""
    return (texts,) if isinstance(texts, str) else tuple(texts)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix the message of any InputError raised inside the block with `place`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {str(error).removeprefix(f'{place}: ')}") from None
