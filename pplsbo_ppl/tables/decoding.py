"""From a file's bytes to its text, for tables, solvers' files, templates and study files."""

from typing import NamedTuple

# Files of numbers have too few letters to tell one code page from another.
_CANDIDATES = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be", "cp1252"),
)


class Decoded(NamedTuple):
    text: str
    encoding: str


def decode(data: bytes, encoding: str | None = None, errors: str = "replace") -> Decoded:
    """Return the text in `encoding`, or else in the one that chardet finds."""
    import chardet  # it is slow to load, and most commands read no text

    if encoding is None:
        found = chardet.detect(
            data, max_bytes=len(data) + 1, include_encodings=_CANDIDATES, compat_names=False
        )["encoding"]
        encoding = "utf-8" if found is None or found == "ascii" else found
    return Decoded(data.decode(encoding, errors), encoding)


def check_encoding(encoding: str | None) -> str | None:
    """Return `encoding`, or raise a ValueError if there is none of that name."""
    try:
        "".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            f"There is no encoding {encoding!r:.80}. Common ones are 'utf-8', 'cp1252', "
            "'cp1251' and 'shift_jis'."
        ) from None
    return encoding
