import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tfield_jax as tj
from tfield_jax.analysis import area_above, area_mean, block_mean, linear_functional, simulate


def grid(count, centre=0.5, side=1.0):
    steps = centre + side * ((np.arange(count) + 0.5) / count - 0.5)
    return np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)


def test_block_means_match_gstat(shared):
    meuse = pd.read_csv(shared / "data/meuse/meuse.csv")
    reference = pd.read_csv(shared / "reference/meuse_kriging.csv")
    field = tj.Field(tj.kernels.Exponential(300.0), nugget=0.1)
    posterior = field.condition(meuse[["x", "y"]], np.log(meuse.zinc))
    blocks = block_mean(posterior, reference, 200)
    assert_allclose(blocks.loc, reference.block_mean, rtol=0, atol=1e-8)
    assert_allclose((blocks.scale / posterior.scale) ** 2, reference.block_var, rtol=0, atol=1e-8)


def test_a_block_is_an_area_is_a_functional(posterior):
    cells = grid(16, 0.4, 0.3)
    expected = posterior.predict_joint(cells, latent=True).linear(np.full(256, 1 / 256)).interval()
    blocks = block_mean(posterior, [[0.4, 0.4], [np.nan, 0]], 0.3, divisions=16)
    assert_allclose(blocks[0].interval(), expected)
    assert np.isnan(blocks.median[1])
    assert_allclose(area_mean(posterior, cells, areas=7).interval(), expected)
    assert_allclose(
        linear_functional(posterior, cells, np.ones((2, 256)) / 256)[1].interval(), expected
    )


def test_a_large_area_agrees_with_a_coarser_grid(posterior):
    fine, coarse = area_mean(posterior, grid(70)), area_mean(posterior, grid(16))
    assert abs(fine.loc - coarse.loc) < 0.1 * coarse.scale
    assert_allclose(fine.scale, coarse.scale, rtol=0.03)


def test_under_a_logarithm_the_mean_is_geometric_and_says_so(averaged):
    with pytest.warns(tj.TFieldWarning, match="geometric mean"):
        mean = area_mean(averaged, grid(16))
    fields = simulate(averaged, jax.random.key(0), grid(16), draws=4000, latent=True)
    assert_allclose(
        np.mean(np.exp(np.log(fields).mean(axis=1)) < mean.quantile(0.9)), 0.9, atol=0.02
    )
    with pytest.raises(tj.InputError, match="no closed form"):
        linear_functional(averaged, grid(2), np.ones(4))


def test_the_area_above_a_threshold(posterior):
    area = area_above(posterior, grid(16), 3.0, areas=2.0, level=0.8, draws=4000)
    fields = posterior.predict_joint(grid(16), latent=True).sample(jax.random.key(0), 4000)
    drawn = 2.0 * (fields > 3).sum(axis=1)
    assert area.total == 512
    assert abs(area.mean - drawn.mean()) < 4 * drawn.std() / 4000**0.5
    assert_allclose([area.lower, area.upper], np.quantile(drawn, [0.1, 0.9]), atol=2.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: block_mean(p, grid(2), [1, 2, 3]), "size must be"),
        (lambda p: block_mean(p, grid(2), 1, divisions=100), "fewer divisions"),
        (lambda p: area_mean(p, [[0, np.nan]]), "lacks a value"),
        (lambda p: area_above(p, grid(2), 1, areas=[1, 1, -1, 1]), "areas must be positive"),
        (lambda p: linear_functional(p, grid(2), [1, -1]), "x has 4 rows"),
    ],
)
def test_bad_arguments_are_named(posterior, call, message):
    with pytest.raises(tj.InputError, match=message):
        call(posterior)
