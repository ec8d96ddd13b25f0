"""Codes and slips in arrays, and covariates beyond the gauges'. None needs a search."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tfield_jax as tj
from tfield_jax.core.errors import collecting_notes
from tfield_jax.core.flood_ceilings import FALSE_ALARMS, ceilings

AREA = np.geomspace(10, 3000, 12)
MODEL = tj.WishartField(transform="log")


def changed(values, value):
    values = np.array(values)
    values[-1, 3] = value
    return values


@pytest.mark.parametrize("code", [-9999, -99, 999.9, float(np.float32(999.9)), 9.96921e36])
def test_a_code_is_named_and_leaves_the_levels_of_a_gap(net, code):
    labels = {"years": range(1990, 2010), "site_names": list("ABCDEFGHIJKL")}
    with pytest.warns(tj.TFieldWarning, match="at site D in year 2009.*left out"):
        coded = MODEL.condition(net.x, changed(net.rain, code), **labels)
    np.testing.assert_array_equal(coded.values, changed(net.rain, np.nan))


def test_an_absurd_maximum_is_named_and_kept(net):
    with pytest.warns(tj.TFieldWarning, match="4500 at site 3 in year 19"):
        assert MODEL.condition(net.x, changed(net.rain, 4500)).values.max() == 4500


def test_a_record_flood_is_kept_in_silence(net):
    values = changed(net.rain, 2 * net.rain[:, 3].max())
    np.testing.assert_array_equal(MODEL.condition(net.x, values).values, values)


def test_the_ceiling_of_long_records_is_their_gevs_far_quantile():
    law = stats.genextreme(-0.15, 40, 12)
    values = law.ppf(np.linspace(0, 1, 20_001)[1::2, None]) * [1, 100]
    assert_allclose(
        ceilings(values), law.isf(FALSE_ALARMS / values.size) * np.array([1, 100]), 0.03
    )


def test_clean_short_records_seldom_draw_a_warning(net, recwarn):
    for values in stats.genextreme(-0.1, 40, 12).rvs((150, 10, 12), random_state=0):
        MODEL.prepare(net.x, values)
    assert len(recwarn) <= 3


def test_a_flood_is_warned_of_at_one_gauge_and_only_noted_among_many():
    values = stats.genextreme(-0.2, 40, 12).rvs((10, 300), random_state=0)
    values[:, 0] = [230, *np.linspace(32, 56, 9)]
    with pytest.warns(tj.TFieldWarning, match="230 at site 0 in year 0"):
        MODEL.prepare(None, values[:, 0])
    with collecting_notes() as notes:
        MODEL.prepare(None, values)
    assert any("230 at site 0 in year 0" in note and "by chance" in note for note in notes)


def test_a_hill_that_the_model_cannot_map_is_warned_of_until_it_has_the_elevation():
    random = np.random.default_rng(0)
    x = random.uniform(0, 100, (40, 2))
    height = np.exp(-np.sum((x - 50) ** 2, axis=1) / 800)
    values = 12 * np.exp(0.7 * height + 0.1 * random.normal(size=(25, 40)))
    local = tj.WishartField(tj.kernels.Exponential(0.2), mean_ratio=3.0, transform="log")
    model, network = local.prepare(x, values)
    with pytest.warns(tj.TFieldWarning, match="smooth pattern.*elevation"):
        model.posterior_after_fit(network, None)
    model, network = local.prepare(x, values, covariates=height)
    top = model.posterior_after_fit(network, None).predict([[50, 50]], covariates=[0.9])
    assert_allclose(top.median, 12 * np.exp(0.7 * 0.9), rtol=0.05)


def test_a_compiled_program_refuses_a_code(net, known):
    read = jax.jit(lambda values: known().prepare(net.x, values)[1].values)
    with pytest.raises(Exception, match="code for a missing value"):
        read(changed(net.values, -9999)).block_until_ready()


def test_extrapolating_a_covariate_names_it_the_row_and_the_remedy(net):
    posterior = MODEL.condition(net.x, net.rain * AREA**0.8, covariates={"area": AREA})
    tj.return_levels(posterior, 100, net.new[:2], covariates={"area": [20, 2500]})
    with pytest.warns(tj.TFieldWarning, match=r"'area' is 9951 in row 1.*log\(area\)"):
        tj.return_levels(posterior, 100, net.new[:2], covariates={"area": [20, 9951]})


def test_a_field_warns_of_it_too_unless_its_formula_takes_the_log(net):
    new = {"area": [20, 9951]}
    data = {"x": net.x, "y": np.log(AREA) + net.values[0], "covariates": {"area": AREA}}
    with pytest.warns(tj.TFieldWarning, match="'area' is 9951 in row 1"):
        tj.Field("exponential").condition(**data).predict(net.new[:2], covariates=new)
    tj.Field("exponential", formula="log(area)").condition(**data).predict(
        net.new[:2], covariates=new
    )


def test_a_formula_takes_the_log_at_gauges_and_new_sites_and_is_saved(net, tmp_path):
    flows, new = net.rain * AREA**0.8, np.array([20, 9951, np.nan, 300])
    by_hand = MODEL.condition(net.x, flows, covariates=np.log(AREA))
    posterior = MODEL.condition(net.x, flows, covariates={"area": AREA}, formula="log(area)")
    tj.save(posterior, tmp_path / "model.tfield")
    found = tj.return_levels(tj.load(tmp_path / "model.tfield"), 100, net.new, covariates=new)
    assert_allclose(
        found.level, tj.return_levels(by_hand, 100, net.new, covariates=np.log(new)).level
    )
    assert posterior.coefficients["log(area)"] == pytest.approx(0.8, abs=0.1)
    assert posterior.model.condition(net.x, flows, covariates=AREA).network.formula


def test_the_median_level_is_that_of_the_true_climates(net):
    posterior, random = MODEL.condition(net.x, net.rain), np.random.default_rng(0)
    climate, found = posterior.climate(net.new), tj.return_levels(posterior, 100, net.new)
    factor = np.sqrt(climate.df / random.chisquare(climate.df, (100_000, 4)))
    means = np.sqrt(climate.mean_variance) * random.normal(size=factor.shape)
    levels = np.exp(climate.loc + factor * (means + 2.326348 * np.sqrt(climate.variance)))
    assert_allclose(found.median, np.median(levels, axis=0), rtol=0.005)
    assert np.all(found.median < found.level)
