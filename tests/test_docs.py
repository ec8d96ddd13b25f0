"""The manual's examples run and print what it shows, and its links lead somewhere."""

import re

import pytest

from docs import examples

README = examples.MANUAL.parent / "README.md"
NUMBER = re.compile(r"\d+(?:,\d{3})*\.?\d*(?:e[-+]?\d+)?")


def words(text):
    """Without the numbers, and without the spaces and rules that align them."""
    return re.sub("─+", "", NUMBER.sub("0", text)).split()


def numbers(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


@pytest.mark.parametrize(
    "page", examples.pages(), ids=lambda page: page.relative_to(examples.MANUAL).as_posix()
)
@pytest.mark.slow
def test_a_page_shows_what_its_examples_give(page, tmp_path, request):
    if examples.needs_data(page):
        request.getfixturevalue("shared")
    shown, printed = page.read_text("utf-8"), examples.run(page, tmp_path)
    remedy = "run python -m docs.examples"
    assert words(printed) == words(shown), remedy
    # Another machine's rounding can lead a search or a sampler along another path.
    assert numbers(printed) == pytest.approx(numbers(shown), rel=0.15, abs=0.05), remedy
    assert [name for name in examples.figures_of(page) if not (tmp_path / name).exists()] == []


def test_the_readme_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [code] = examples.python_of(README)
    exec(code, {})
    assert (tmp_path / "map.png").exists()


def test_an_example_may_not_hide_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "MANUAL", tmp_path)
    page = tmp_path / "page.md"
    page.write_text("```python\nimport warnings\nwarnings.warn('Look.')\n```\n", "utf-8")
    with pytest.raises(AssertionError, match="does not show"):
        examples.run(page, tmp_path)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_resolve_in_the_plain_markdown():
    for page in [README, *examples.MANUAL.rglob("*.md")]:
        links = re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8"))
        for path, anchor in links:
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"
