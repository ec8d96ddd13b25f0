"""The benchmarks write their tables into the manual, and touch nothing else there."""

import pytest

from bench import harness, pages
from bench.__main__ import main, topics
from bench.harness import Table

TABLE = Table("Speed", r"A star is written \*.", ["library", "seconds"], [["ours", 1.234]])
PAGE = """# A question

<!-- bench maps_large -->
kept
<!-- end -->

Prose before.

<!-- bench maps -->
{}<!-- end -->

Prose after.

<!-- bench dense -->
<!-- end -->
"""


def test_every_topic_has_one_block_and_every_block_a_topic():
    texts = [page.read_text(encoding="utf-8") for page in pages.PAGES.glob("*.md")]
    blocks = [name for text in texts for name, _ in pages.BLOCK.findall(text)]
    assert sorted(blocks) == sorted(topics())


@pytest.mark.parametrize("before", ["", "old figures\n"])
def test_writing_replaces_only_the_topics_block(tmp_path, before):
    (tmp_path / "speed.md").write_text(PAGE.format(before))
    page = pages.page_of("maps", tmp_path)
    pages.write(page, "maps", TABLE.markdown())
    assert page.read_text() == PAGE.format(f"\n{TABLE.markdown()}\n")


@pytest.mark.parametrize("copies", [0, 2])
def test_a_topic_without_exactly_one_block_is_refused(tmp_path, copies):
    (tmp_path / "speed.md").write_text(PAGE.format("") * copies)
    with pytest.raises(LookupError, match=f"{copies} blocks for maps"):
        pages.page_of("maps", tmp_path)


@pytest.mark.parametrize("usual", [True, False])
def test_a_block_names_its_machine_only_if_the_index_does_not(tmp_path, usual):
    wrapped = pages.this_machine().replace(", ", ",\n")
    (tmp_path / "index.md").write_text(wrapped if usual else "another machine")
    text = pages.render("maps", [TABLE], tmp_path)
    assert (pages.this_machine() in text) != usual
    assert "| ours | 1.23 |" in text
    assert "`python -m bench maps`" in text


def test_a_topic_whose_data_are_missing_is_skipped(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(harness, "SHARED", tmp_path)
    monkeypatch.setattr("sys.argv", ["bench", "few_data"])
    # A topic may be a generator, which reads nothing until its tables are asked for.
    monkeypatch.setattr("bench.few_data.run", lambda quick: map(harness.read_data, ["a.csv"]))
    assert main() == 0
    assert "Skipped few_data: it needs ../shared/data/a.csv" in capsys.readouterr().err
