"""Nothing that a reader has written is overwritten, and the command says what is amiss."""

import json

import pytest

from qlib.course.command import main
from qlib.course.lab import fingerprint, update_notebooks


@pytest.fixture
def publish(tmp_path):
    """Issue a version of one notebook, and bring the reader's folder up to date."""

    def issue(text):
        cells = [{"cell_type": "code", "source": text, "outputs": []}]
        (tmp_path / "lee.ipynb").write_text(
            json.dumps({"cells": cells, "metadata": {"qlib": fingerprint(cells)}})
        )
        return update_notebooks(tmp_path, tmp_path / "mine")

    return issue


def save(path, source):
    """As Lab does after a run: the source in lines, outputs, and an empty last cell."""
    cells = [{"cell_type": "code", "source": source.splitlines(True), "outputs": ["2"]}]
    cells.append({"cell_type": "code", "source": []})
    path.write_text(json.dumps(json.loads(path.read_text()) | {"cells": cells}))
    return path.read_text()


def test_a_notebook_that_was_only_run_is_kept_until_there_is_a_newer_one(publish, tmp_path):
    publish("a\nb")
    mine = tmp_path / "mine" / "lee.ipynb"
    saved = save(mine, "a\nb")
    assert (publish("a\nb"), mine.read_text()) == ([], saved)
    assert publish("second") == []
    assert "second" in mine.read_text()


def test_an_edited_notebook_is_kept_and_the_reader_told_of_the_newer_one(publish, tmp_path):
    publish("first")
    mine, newer = tmp_path / "mine" / "lee.ipynb", tmp_path / "mine" / "lee.new.ipynb"
    saved = save(mine, "my work")
    assert publish("first") == []
    assert not newer.exists()
    assert publish("second") == [
        "You have edited lee.ipynb, so it is kept. The newer version is lee.new.ipynb."
    ]
    assert "second" in newer.read_text()
    saved_again = save(newer, "more work")
    assert "lee.new.new.ipynb" in publish("third")[0]
    assert (mine.read_text(), newer.read_text()) == (saved, saved_again)


@pytest.mark.parametrize("content", [b"", b"\xff", b"[]", b'{"cells": [], "metadata": {}}'])
def test_a_file_that_is_not_ours_is_kept(publish, tmp_path, content):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "lee.ipynb").write_bytes(content)
    assert publish("first")
    assert (tmp_path / "mine" / "lee.ipynb").read_bytes() == content


def test_copy_fills_gaps_and_keeps_what_is_there(tmp_path, capsys):
    assert main(["copy", str(tmp_path)]) == 0
    (tmp_path / "book" / "notation.md").write_text("mine")
    (tmp_path / "_toc.yml").unlink()
    assert main(["copy", str(tmp_path)]) == 0
    assert (tmp_path / "book" / "notation.md").read_text() == "mine"
    assert (tmp_path / "_toc.yml").exists()
    assert capsys.readouterr().out.count("Kept your") == 1


def test_the_command_says_what_is_amiss(tmp_path, monkeypatch, capsys):
    def complaint(*arguments):
        assert main(list(arguments)) == 1
        return capsys.readouterr().err

    monkeypatch.chdir(tmp_path)
    assert "holds no course" in complaint("lab")
    main(["copy", "."])
    assert "_toc.yml" in complaint("copy", "_toc.yml")
    assert "--page must be one of" in complaint("build", "--page", "leee")
    monkeypatch.setenv("PATH", "")
    assert "needs these TeX packages: texlive-xetex latexmk" in complaint("pdf")
    monkeypatch.setattr("qlib.course.command.EXTRA", ["a_missing_package"])
    assert '".[book]"' in complaint("build")
