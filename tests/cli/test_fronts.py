from tests.cli.support import edit, pplsbo, status, write_study


def test_every_command_gives_the_front(tmp_path):
    path = write_study(tmp_path, budget=6)
    edit(path, 'minimize = "f"', 'minimize = ["f"]\nmaximize = "g"')
    assert "maximise the simulator's g" in pplsbo("check", path).out
    ran = pplsbo("run", path, "--no-report")
    found, rows = status(path), pplsbo("export", path, "--front").rows
    assert found["best"] is None
    assert [trial["id"] for trial in found["front"]] == [int(row["id"]) for row in rows]
    assert sum(row["on_front"] == "True" for row in pplsbo("export", path).rows) == len(rows) > 1
    for text in (ran.out, pplsbo("status", path).out):
        assert f"Pareto front: {len(rows)} feasible designs" in text
    assert "on the front" in (tmp_path / "wing.results" / "progress.html").read_text()
    assert "takes one objective" in pplsbo("run", path, "--method", "bo", code=1).err
