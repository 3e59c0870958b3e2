"""Vectors as flat entries: a list's are named like `stress[3]`, and a dict's like `stress.web`.

A shape is what follows the name in each entry's: ("[0]", "[1]"), (".web", ".flange"), or ("",).
"""

import functools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from pplsbo_ppl.errors import counted

Shape = tuple[str, ...]
SCALAR: Shape = ("",)
_PART = re.compile(r"\[(\d+)\]|([^.\[]+)")


@functools.lru_cache(maxsize=64)
def list_shape(length: int) -> Shape:
    return tuple(f"[{index}]" for index in range(length))


@functools.lru_cache(maxsize=256)
def entry_names(name: str, shape: Shape) -> tuple[str, ...]:
    return tuple(name + key for key in shape)


def names_of(name: str, size: int | None) -> tuple[str, ...]:
    """Return the names of a vector's `size` entries, or `name` alone if there is no size."""
    return entry_names(name, list_shape(size)) if size else (name,)


def is_within(name: str, whole: str) -> bool:
    """Tell whether `name` is `whole` or a part of it, as `modes[0]` is of `modes`."""
    return name == whole or name.startswith((f"{whole}[", f"{whole}."))


def overlaps(name: str, other: str) -> bool:
    """Tell whether they are the same output, or one is a part of the other."""
    return is_within(name, other) or is_within(other, name)


def is_list(shape: Shape) -> bool:
    return shape == list_shape(len(shape))


def described(shape: Collection[str]) -> str:
    if tuple(shape) == SCALAR:
        return "one number"
    if is_list(tuple(shape)):
        return counted(len(shape), "number")
    return f"the entries {', '.join(key.lstrip('.') for key in shape):.200}"


def wholes(name: str) -> list[str]:
    """Return the vectors that `name` could be an entry of, innermost first."""
    return [name[: mark.start()] for mark in re.finditer(r"(?<=.)[\[.]", name)][::-1]


def leaves(value: Any) -> dict[str, Any]:
    """Return whatever lies within lists and dicts, by key. A list of one number is that number."""
    while isinstance(value, list) and len(value) == 1 and not isinstance(value[0], list | dict):
        value = value[0]
    if not isinstance(value, list | dict):
        return {"": value}
    if isinstance(value, dict):
        parts = {key if key[:1] == "[" else f".{key}": part for key, part in value.items()}
    else:
        parts = dict(zip(list_shape(len(value)), value, strict=True))
    if {list, dict}.isdisjoint(map(type, parts.values())):
        return parts
    if list(parts) == ["[0]"]:
        return leaves(parts["[0]"])
    return {key + inner: leaf for key, p in parts.items() for inner, leaf in leaves(p).items()}


def find(outputs: Mapping[str, Any], name: str) -> dict[str, Any] | None:
    """Return the entries of `name` by key, however they were written; None if it is absent.

    `modes[0]` and `wing.mass` reach into lists and dicts, and flat entries make up a vector.
    """
    if name in outputs:
        return leaves(outputs[name])
    whole = next(filter(outputs.__contains__, wholes(name)), "")  # its own name may have dots
    try:
        value: Any = outputs[whole] if whole else outputs
        for index, key in _PART.findall(name[len(whole) :]):
            value = value[int(index) if index else key]
        if not isinstance(value, str) or not name.endswith("]"):
            return leaves(value)
    except (LookupError, TypeError):
        pass
    found = {key[len(name) :]: outputs[key] for key in entries_among(outputs, name)}
    return {"": found["[0]"]} if list(found) == ["[0]"] else found or None


def entries_among(names: Iterable[str], name: str) -> list[str]:
    """Return those of `names` that are entries of `name`, a list's in order."""
    found = [other for other in names if other.startswith((f"{name}[", f"{name}."))]
    ordered = entry_names(name, list_shape(len(found)))
    return list(ordered) if set(found) == set(ordered) else found


def assembled(shape: Shape, values: list[Any]) -> Any:
    """Return the entries of `shape` as one number, a list or a dict."""
    if shape == SCALAR:
        return values[0]
    if is_list(shape):
        return values
    return {key.removeprefix("."): value for key, value in zip(shape, values, strict=True)}
