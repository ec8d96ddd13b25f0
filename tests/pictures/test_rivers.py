"""Pictures of rivers: maps at the gauges in log colours, their ids, and frequency curves."""

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose

import tfield_jax as tj
from tests.pictures.looking import band, curve, dots
from tfield_jax.drawing.levels import Record

RANDOM = np.random.default_rng(0)
SITES, IDS = RANDOM.uniform(0, 100, (7, 2)), [f"39{number:03}" for number in range(7)]
FLOWS = np.exp(RANDOM.normal(0, 0.5, (20, 7))) * np.geomspace(1, 500, 7)


@pytest.fixture(scope="module")
def rivers():
    return tj.WishartField(transform="log").condition(SITES, FLOWS, site_names=IDS)


def test_rivers_get_a_map_at_the_gauges_and_a_curve_for_each(rivers):
    figure = rivers.plot(level=0.9)
    mapped, _, *panels = figure.axes
    assert isinstance(mapped.collections[0].norm, LogNorm)
    assert_allclose(mapped.collections[0].get_array(), np.sort(tj.return_levels(rivers, 100).level))
    assert [text.get_text() for text in mapped.texts] == IDS
    assert [axes.get_title("left")[5:10] for axes in panels] == IDS
    periods, drawn = curve(panels[3])
    levels = tj.return_levels(rivers, periods, sites=[3], level=0.9)
    assert_allclose(
        [drawn, *band(panels[3])], np.hstack([levels.level, levels.lower, levels.upper]).T
    )
    assert_allclose(dots(panels[3])[:, 1], np.sort(FLOWS[:, 3])[::-1])


def test_a_plain_record_is_plotted_at_gringortens_positions():
    none, ranks = np.zeros(20, bool), np.arange(20, 0, -1)
    periods = Record(np.arange(20.0), none, none).periods()
    assert_allclose(periods, 20.12 / (ranks - 0.44), rtol=0.007)
    assert_allclose(Record(-np.arange(20.0), none, none, minima=True).periods(), periods)


def test_quiet_historical_years_count_only_for_the_floods_above_their_threshold():
    values = np.concatenate([[90, 80], np.arange(1.0, 21), np.full(78, 50)])
    periods = Record(values, values == 50, values < 0).periods()
    assert_allclose(periods[:2], 100.12 / np.array([0.56, 1.56]), rtol=0.001)
    assert periods[21] == pytest.approx(1 / (0.02 + 0.98 * 0.56 / 20.12))
    assert np.isnan(periods[22:]).all()
