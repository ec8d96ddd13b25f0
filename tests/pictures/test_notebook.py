"""What a notebook shows."""

import html.parser

import jax
import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tests.contract.conftest import X, Y, case_named
from tfield_jax.core import posterior as contract

FIELD = tj.Field(tj.kernels.Matern52(0.4), 0.05)


def tags(page):
    found = []
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.extend([tag, *dict(attributes)])
    parser.feed(page)
    return found


@pytest.mark.parametrize("name", ["field", "wishart", "knots"])
def test_a_posterior_shows_its_table_and_its_picture(name):
    page = case_named(name).posterior._repr_html_()
    assert tags(page).count("img") == 1
    assert "length_scale" in page.partition("</table>")[0]


def test_users_text_stays_text():
    name = '"><script onload="x">$a$'
    x, covariates = pd.DataFrame({name: X[:, 0]}), {f"{name}!": [name, "b"] * 12}
    posterior = FIELD.condition(x, Y, covariates=covariates)
    page = posterior.labelled(value=name, units=name).noting(name)._repr_html_()
    assert "img" in tags(page)
    assert not {"script", "onload"} & set(tags(page))


def test_a_traced_or_stacked_posterior_shows_its_outline():
    pages = []

    def conditioned(y):
        posterior = FIELD.condition(X, y)
        pages.append(posterior._repr_html_())
        return posterior

    pages.append(jax.vmap(conditioned)(np.stack([Y, -Y]))._repr_html_())
    assert len(pages) == 2
    assert all("FieldPosterior(x of shape" in page for page in pages)


def test_a_picture_that_would_be_slow_waits_to_be_asked_for(monkeypatch):
    monkeypatch.setattr(contract, "_OPERATIONS_UNASKED", 1e4)
    page = case_named("field").posterior._repr_html_()
    assert "img" not in tags(page)
    assert "call plot()" in page


@pytest.mark.slow
def test_a_real_kernel_shows_each_figure_once():
    start = (
        "import sys, numpy as np, tfield_jax as tj\n"
        "x = np.linspace(0, 1, 9)\n"
        "posterior = tj.Field('matern32').condition(x, np.sin(5 * x))"
    )
    pictures = {
        start: 0,
        "posterior.plot()": 1,
        "figure = posterior.plot()": 0,
        "posterior": 1,
        "assert 'matplotlib.pyplot' not in sys.modules": 0,
        "figure.show()": 1,
        "%matplotlib inline\nimport matplotlib.pyplot as plt": 0,
        "posterior.predict(x).plot()": 1,
        "figure": 1,
        "assert not plt.get_fignums()": 0,
    }
    book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in pictures])
    nbclient.execute(book)
    for cell, count in zip(book.cells, pictures.values(), strict=True):
        shown = [output.get("data", {}) for output in cell.outputs]
        found = sum("image/png" in each or "<img" in each.get("text/html", "") for each in shown)
        assert found == count, cell.source
