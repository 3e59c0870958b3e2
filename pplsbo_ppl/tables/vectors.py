"""Vectors in a table: a column for each entry, headed `stress[0]` or `stress.web`."""

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.shapes import SCALAR, Shape, described, entries_among, list_shape
from pplsbo_ppl.store.shaping import only_reduced
from pplsbo_ppl.tables.names import match_names, without_unit
from pplsbo_ppl.tables.table import Table


def shaped_by(table: Table, problem: Formulation, is_export: bool) -> Formulation:
    """Return `problem` with the shapes that the headings give to outputs with no result yet."""
    whole = match_names(table.names, [*problem.variables, *problem.sought])
    headings = [without_unit(name) for name in table.names]
    found = {name: SCALAR if name in whole else _shape(headings, name) for name in problem.sought}
    shapes = {name: shape for name, shape in found.items() if shape}
    free = [name for name in only_reduced(problem) if name in shapes]
    settled = {name: shape for name, shape in problem.shapes.items() if name not in free}
    for name, known in settled.items():
        if name in problem.needed and len(known) < len(shapes.get(name, ())):
            raise ValueError(
                f"{table.place} has {described(shapes[name])} for {name!r}, but the study's "
                f"results have {described(known)}."
            )
    # A column that is headed like a formula is an output, unless an export has worked it out.
    if is_export and all(name in shapes for name in problem.needed):
        shapes = {name: shape for name, shape in shapes.items() if name not in problem.derived}
    return problem.shaped(shapes | settled)


def _shape(headings: list[str], name: str) -> Shape:
    """Return the shape that the headings give `name`, which is empty if it has no entries."""
    spelt = {
        heading[: len(name)]
        for heading in headings
        if heading.casefold().startswith(name.casefold())
    }
    spelling = name if name in spelt else min(spelt, default=name)
    shape = tuple(entry[len(name) :] for entry in entries_among(dict.fromkeys(headings), spelling))
    if all(key[0] == "[" and key[1:-1].isdecimal() for key in shape):
        return list_shape(len(shape))  # any column that is missing will be asked for
    return shape
