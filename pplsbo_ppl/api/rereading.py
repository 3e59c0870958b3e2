"""Outputs that were added after some trials ran, read from the folders that those left."""

from typing import Any

from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.shapes import leaves
from pplsbo_ppl.run.command import Command
from pplsbo_ppl.run.outcome import Failure
from pplsbo_ppl.store.outputs import plain
from pplsbo_ppl.store.place import TRIALS, trial_folder
from pplsbo_ppl.store.shaping import has_a_say
from pplsbo_ppl.store.store import Store


def read_again(store: Store, command: Command) -> str | None:
    """Store what the files hold beyond the stored outputs, which stay. Returns a note, if any."""
    if store.folder is None:
        return None
    reader, found = command._reader_for(store.problem), dict[int, dict[str, Any]]()
    for entry in store.current():
        record, folder = entry.record, trial_folder(store.folder / TRIALS, entry.record.id)
        is_short = entry.lacks or reader.rules.keys() - record.outputs.keys()
        if is_short and has_a_say(record) and record.origin != "added" and folder.is_dir():
            try:
                outputs = plain(reader.read(folder, needed=()))
            except (Failure, OSError):
                continue
            if outputs.keys() - record.outputs.keys() and _agree(outputs, record.outputs):
                found[record.id] = outputs
    if not found:
        return None
    with store.writing() as connection:
        names: dict[str, None] = {}
        for number, outputs in found.items():
            stored = store.entries[number].record.outputs
            new = {name: value for name, value in outputs.items() if name not in stored}
            store.update(connection, store.entries[number], outputs=stored | new)
            names |= dict.fromkeys(new)
    listed = ", ".join(map(repr, names))
    return f"Read {listed:.200} from the files of {counted(len(found), 'earlier trial')}."


def _agree(read: dict[str, Any], stored: dict[str, Any]) -> bool:
    """The folder may be another run's, or the user may have run something else in it since."""
    shared = read.keys() & stored.keys()
    return not shared or any(leaves(read[name]) == leaves(stored[name]) for name in shared)
