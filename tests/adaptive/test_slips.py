"""Wild values, copied rows, codes and stray coordinates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tfield_jax as tj
from tfield_jax.core.suspects import stray_sites

FIELD = tj.Field(tj.kernels.Matern32(300.0))


@pytest.mark.parametrize("factor", [100, 0.3])
def test_a_wild_value_stays_local_and_is_named(survey, level, factor):
    values = np.where(np.arange(60) == 7, factor, 1) * level.y
    with pytest.warns(tj.TFieldWarning, match=f"{values[7]:g} in row 7"):
        posterior = tj.krige(survey.x, values)
    far = survey.new[np.linalg.norm(survey.new - survey.x[7], axis=1) > 200]
    law, clean = posterior.predict(far), level.predict(far)
    assert np.abs((law.median - clean.median) / clean.sd).max() < 0.5
    assert np.median(law.sd / clean.sd) == pytest.approx(1, abs=0.1)
    there = posterior.predict(survey.x[7:8])
    assert there.median[0] == pytest.approx(values[7], rel=0.02)
    assert 0.01 < there.cdf(level.y[7])[0] < 0.99
    check = tj.validate(posterior)
    assert check.cases.median[7] == pytest.approx(level.y[7], abs=1)
    assert "far outside its interval" in check.verdict


def test_exact_copies_count_once(survey, level):
    rows = np.r_[:60, 3, 5, 3]
    with pytest.warns(tj.TFieldWarning, match="row 60, row 61, row 62 went unused.*repeats row 3"):
        posterior = tj.krige(survey.x[rows], level.y[rows])
    np.testing.assert_array_equal(posterior.predict(survey.new).sd, level.predict(survey.new).sd)


@pytest.mark.parametrize("slip", [[0, 0], [1, 0.1]])
def test_a_stray_site_is_named_and_does_no_harm(survey, level, slip):
    origin = np.array([5e5, 5.2e6])
    x = survey.x + origin
    x[7] *= slip
    with pytest.warns(tj.TFieldWarning, match="in row 7 lies far from all the others"):
        posterior = tj.krige(x, level.y)
    law, clean = posterior.predict(survey.new + origin), level.predict(survey.new)
    assert np.median(law.sd / clean.sd) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("lonlat", "corner", "size"), [(False, [5e5, 5e6], 1), (True, [0, 40], 0.02)]
)
def test_the_origin_is_named_in_data_and_targets(survey, lonlat, corner, size):
    x, field = corner + size * survey.x, tj.Field(FIELD.kernel, lonlat=lonlat)
    slipped = np.where(np.arange(60)[:, None] == 2, 0, x)
    with pytest.warns(tj.TFieldWarning, match=r"\(0, 0\) in row 2"):
        field.prepare(slipped, survey.field)
    with pytest.warns(tj.TFieldWarning, match=r"target \(0, 0\) in row 2"):
        field.condition(x, survey.field).targets(slipped)


def test_a_code_is_named_in_covariates_of_data_and_targets(survey):
    height = 800 + 300 * survey.noise
    coded = np.where(np.arange(60) == 7, -9999, height)
    with pytest.warns(tj.TFieldWarning, match="'height' holds -9999 in row 7"):
        FIELD.prepare(survey.x, survey.field, covariates={"height": coded})
    posterior = FIELD.condition(survey.x, survey.field, covariates={"height": height})
    with pytest.warns(tj.TFieldWarning, match="'height' holds -9999 in row 0"):
        posterior.targets(survey.x[:1], covariates={"height": [-9999]})


@given(st.integers(0, 2**16), st.integers(12, 200), st.booleans())
def test_ordinary_sites_are_not_stray(seed, rows, lonlat):
    x = np.random.default_rng(seed).uniform(-60, 60, (rows, 2))
    x[0] = 0
    assert not stray_sites(x, lonlat).any()
