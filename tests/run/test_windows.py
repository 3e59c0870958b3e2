"""What Windows does differently, as far as another system can imitate it."""

import errno
import importlib.util
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path, PureWindowsPath

import pytest

from pplsbo_ppl.run import supervisor
from pplsbo_ppl.run.outcome import tells_of_full_disk
from pplsbo_ppl.run.templates import fill
from pplsbo_ppl.store.database import FILE_NAME, as_uri
from tests.run.support import make_study

VALUES = {"study": "S", "id": 7}


def test_a_drive_and_a_share_as_sqlite_wants_them():
    assert as_uri(PureWindowsPath(r"C:\a b\s#1")) == "file:///C:/a%20b/s%231"
    assert as_uri(PureWindowsPath(r"\\server\share\s")) == "file:////server/share/s"


@pytest.mark.skipif(sys.platform != "linux", reason="Linux reads //tmp/a as /tmp/a")
def test_sqlite_opens_a_path_in_the_form_of_a_share(tmp_path):
    make_study(tmp_path / "50% é?").ask()
    share = PureWindowsPath(f"/{tmp_path}", "50% é?", FILE_NAME)
    assert share.drive.startswith("\\\\")
    with closing(sqlite3.connect(f"{as_uri(share)}?mode=rw", uri=True)) as connection:
        assert connection.execute("SELECT count(*) FROM trials").fetchone() == (1,)


def test_an_unknown_error_is_no_full_disk(monkeypatch):
    known = {errno.ENOSPC: "No space left on device"}
    monkeypatch.setattr(os, "strerror", lambda code: known.get(code, "Unknown error"))
    assert not tells_of_full_disk("exit code 1: Unknown error in the mesher")
    assert tells_of_full_disk("[WinError 112] There is not enough space on the disk")


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        (r"{study}\runs\{id}", r"S\runs\7"),
        (r"--to={study}\{id}\{id:03d}.inp", r"--to=S\7\007.inp"),
        (r'OUT "C:\My Runs\{id}" \{id}', r'OUT "C:\My Runs\7" {id}'),
        (r"\\server\share\{id} ..\{id} D:\{id}", r"\\server\share\7 ..\7 D:\7"),
        (r"{study}\a \{id} x=\{id}", r"S\a {id} x={id}"),
        (r"{study}/a\{id} \frac\{id}", r"S/a{id} \frac{id}"),
    ],
)
def test_a_backslash_in_a_path_is_no_escape(text, filled, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    assert fill(text, VALUES, "deck") == filled


def test_on_windows_a_relative_path_is_one_too(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert fill(r"\{id} runs\{id}", VALUES, "deck") == r"{id} runs\7"


def test_solvers_get_a_console_of_their_own(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(subprocess, "CREATE_NO_WINDOW", 0x8000000, raising=False)
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    spec = importlib.util.spec_from_file_location("on_windows", supervisor.__file__)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    assert module.DETACHED == {"creationflags": 0x8000200}


@pytest.mark.parametrize("hard_links", [True, False])
def test_links_need_no_privilege(tmp_path, monkeypatch, hard_links):
    def refuse(*_, **__):
        raise OSError(errno.EINVAL, "A required privilege is not held by the client")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    (tmp_path / "mesh").mkdir()
    (nodes := tmp_path / "mesh/nodes").write_text("1 2 3")
    supervisor._link(tmp_path / "mesh", tmp_path / "folder")
    supervisor._link(nodes, tmp_path / "file")
    for linked in (tmp_path / "folder/nodes", tmp_path / "file"):
        assert linked.read_text() == "1 2 3"
        assert linked.samefile(nodes) == hard_links
