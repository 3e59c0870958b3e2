"""Names that xarray can hold and netCDF can store."""

from collections.abc import Iterable


def storable(names: Iterable[str], dimensions: Iterable[str]) -> dict[str, str]:
    """Return a distinct name for each of `names`, which is the same one where that will do.

    A slash, which netCDF takes for a group, becomes an underscore. xarray keeps one set of names
    for variables and dimensions, so one that is taken gains an underscore at its end.
    """
    names, reserved = list(names), set(dimensions)
    taken, found = reserved | set(names), {}
    for name in names:
        new = name.replace("/", "_")
        if new != name or name in reserved:
            while new in taken:
                new += "_"
        found[name] = new
        taken.add(new)
    return found
