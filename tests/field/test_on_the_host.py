"""The host's fast paths give what the compiled program gives, and compile nothing."""

import dataclasses
import logging

import jax
import numpy as np
import pytest

import tfield_jax as tj
from tfield_jax.core.lattice import Lattice
from tfield_jax.core.precision import precise
from tfield_jax.distributions.warp import Warp
from tfield_jax.kernels.standard import FAMILIES
from tfield_jax.models.field import climbing, draws, members, selection, tuning
from tfield_jax.models.field.candidates import Candidates
from tfield_jax.models.field.waves import WaveSums

LEVELS = np.array([[0.025], [0.5], [0.975]])


def survey(rows, axes=2, noise=0.2):
    random = np.random.default_rng(rows)
    x = random.random((rows, axes))
    return x, np.exp(np.sin(5 * x[:, 0]) + x[:, -1] + noise * random.normal(size=rows))


def open_objective(x, y, **options):
    field, data = tj.Field("matern32", **options).prepare(x, y)
    kernel = Candidates.for_extent(FAMILIES, data.extent, lonlat=field.lonlat)
    field = dataclasses.replace(field, kernel=kernel, transform=Warp.spanning(y, np.median(y)))
    return selection.objective_for(field, data, ["length_scale"])


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        (1, {"trend": "zero"}),
        (2, {"trend": "linear"}),
        (2, {"lonlat": True, "scale": 1.0}),
        (4, {}),
        (2, {"neighbours": 6}),
    ],
)
def test_a_stack_of_draws_has_each_ones_evidence(axes, options):
    objective = open_objective(*survey(25, axes), **options)
    positions = np.random.default_rng(0).normal(size=(4, objective.space.size))
    positions[3, :-3] = positions[2, :-3]
    fields = draws.fields_at(objective, positions, [2] * 4)
    expected = [precise(field.log_evidence)(objective.data) for field in fields]
    found = precise(draws.log_evidences)(objective, 2, positions)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_stack_of_draws_has_each_ones_predictions():
    x, y = survey(25)
    objective = open_objective(x, y, trend="linear")
    positions = np.random.default_rng(0).normal(size=(3, objective.space.size))
    found = precise(draws.marginals)(objective, 1, positions, objective.data.locate(0.9 * x))
    for index, field in enumerate(draws.fields_at(objective, positions, [1] * 3)):
        for latent, (loc, scale) in enumerate(found):
            t = field.posterior_given(objective.data).predict(0.9 * x, latent=bool(latent)).base
            np.testing.assert_allclose([loc[index], scale[index]], [t.loc, t.scale], rtol=1e-8)


def test_new_sizes_compile_nothing(caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for rows in (41, 47):
            posterior = tj.krige(*survey(rows))
            prediction = posterior.predict(survey(100 * rows)[0])
            prediction.interval(), prediction.moments, posterior.predict_joint(posterior.x[:5])
            tj.validate(posterior)
        assert not caplog.records
        jax.jit(lambda value: value + 1)(np.ones(47))
        assert caplog.records


def test_a_dozen_members_predict_as_the_whole_pool_does(monkeypatch):
    (x, y), targets = survey(40), survey(200)[0]
    few = tj.krige(x, y)
    monkeypatch.setattr(tuning, "MEMBERS", members.POOL)
    whole = tj.krige(x, y)
    assert len(few.weights) <= 12 < 100 < len(whole.weights)
    found, expected = (each.predict(targets).base.quantile(LEVELS) for each in (few, whole))
    errors = np.abs(found - expected) / ((expected[2] - expected[0]) / 4)
    assert np.median(errors) < 0.02
    assert errors.max() < 0.2


@pytest.mark.parametrize("noise", [0.2, 0])
@pytest.mark.parametrize("latent", [False, True])
def test_fused_members_keep_their_tolerance_even_beside_the_data(noise, latent):
    x, y = survey(60, noise=noise)
    posterior = tj.krige(x, y, transform=None, local_scale=False)
    targets = np.vstack([survey(5000)[0], x + 1e-4, [[np.nan, 0]]])
    each = [member.predict(targets, latent=latent) for _, member in posterior.members()]
    loc, scale = np.array([[t.loc, t.scale] for t in each]).swapaxes(0, 1)
    for tolerance, allowed in (1e-3, 1e-3 if noise else 1e-2), (0, 1e-7 if noise else 1e-2):
        fused = posterior.predict(targets, latent=latent, tolerance=tolerance)
        errors = np.abs([fused.loc - loc, fused.scale - scale]) / scale
        assert errors[..., :-1].max() < allowed
        assert np.isnan(fused.median[-1])


def test_tabulated_moments_are_those_of_a_few_targets_at_a_time():
    x, y = survey(60)
    prediction = tj.krige(x, np.maximum(y - 1, 0)).predict(survey(3000)[0])
    found = np.array(prediction.moments)[:, :600]
    expected = np.hstack([prediction[start : start + 100].moments for start in range(0, 600, 100)])
    assert np.max(np.abs(found - expected) / prediction[:600].scale.mean(axis=0)) < 3e-3


def test_the_host_climbs_to_the_compiled_mode(monkeypatch):
    x, y = survey(80)
    on_host = tj.krige(x, y, average=False)
    monkeypatch.setattr(climbing, "_HOST_NUMBERS", 0)
    compiled = tj.krige(x, y, average=False)
    assert on_host.model.kernel.name == compiled.model.kernel.name
    for name in ("length_scale", "nugget", "skew"):
        np.testing.assert_allclose(on_host.parameters[name], compiled.parameters[name], rtol=0.03)
        np.testing.assert_allclose(on_host.intervals[name], compiled.intervals[name], rtol=0.3)


def test_exact_data_leave_the_climb_to_exact_slopes():
    posterior = tj.krige(*survey(80, noise=0), average=False, transform=None)
    assert posterior.parameters["nugget"] < 1e-7
    assert "length_scale" in posterior.intervals


def test_waves_on_a_grid_are_those_at_its_cells():
    cells = np.stack(np.meshgrid(np.linspace(0, 1, 90), np.linspace(0, 2, 40)), axis=-1)
    cells = np.random.default_rng(0).permutation(cells.reshape(-1, 2))[:-100]
    kernel = tj.kernels.Matern32([0.3, 0.1], azimuth=30)
    sums = WaveSums.drawn(kernel, 2, 3, 2.0, np.random.default_rng(0))
    compiled = precise(WaveSums.at)
    np.testing.assert_allclose(sums.on(Lattice.of(cells)), compiled(sums, cells), atol=1e-9)
    np.testing.assert_allclose(compiled(sums, cells[:9]), compiled(sums, cells)[:9], atol=1e-9)


@pytest.mark.parametrize("average", [True, False])
@pytest.mark.parametrize(
    ("axes", "options"),
    [(1, {}), (1, {"nugget": 0.1}), (3, {"trend": "zero"}), (2, {"kernel": "spherical"})],
)
def test_krige_takes_inputs_of_any_dimension(axes, options, average):
    x, y = survey(30, axes)
    posterior = tj.krige(x, y, average=average, **options)
    low, high = posterior.intervals["length_scale"]
    assert np.all(np.less(low, high))
    assert np.corrcoef(posterior.predict(np.tile(x, (100, 1))).median[:30], y)[0, 1] > 0.9
