"""Every released call still binds, and means the same. Additions pass."""

from collections import defaultdict

import pytest

import tfield_jax as tj
from tests.release.common import read
from tests.release.interface import MODULES, SNAPSHOT, describe, names, reach

RELEASED = defaultdict(dict)
for entry, parameters in read(SNAPSHOT).items():
    owner, name = entry.split(" :: ")
    RELEASED[owner][name] = parameters

# A default that gave wrong results, and now follows the data. Every call still binds.
CORRECTED = {"KnotField has changed the default of knots from ['15'] to ['None']"}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """The ways in which a call that suited the `old` parameters could fail with the `new`."""
    kinds, by_name = {kind for _, kind, *_ in new}, {each[0]: each for each in new}
    order = [name for name, kind, *_ in new if kind in POSITIONAL]
    open_ended = {kind for _, kind, *_ in old if kind.startswith("VAR_")}
    added = by_name.keys() - {each[0] for each in old}
    for place, (name, kind, *default) in enumerate(old):
        if kind in open_ended:
            if kind not in kinds and not added:  # they may be spelt out instead
                yield f"no longer takes any {name}"
        elif name not in by_name:
            yield f"has lost {name}"
        elif kind in POSITIONAL and order[place : place + 1] != [name]:
            yield f"has moved {name}"
        elif by_name[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"no longer takes {name} by name"
        elif default and by_name[name][2:] != default:
            yield f"has changed the default of {name} from {default} to {by_name[name][2:]}"
    spelt_out = "VAR_POSITIONAL" in open_ended - kinds
    for name, kind, *default in new:
        if name in added and not (default or kind.startswith("VAR_") or spelt_out):
            yield f"now requires {name}"


@pytest.mark.parametrize("owner", RELEASED)
def test_released_names_and_parameters_remain(owner):
    value, faults = reach(owner), []
    for name, old in RELEASED[owner].items():
        if not hasattr(value, name):
            faults.append(f"{name} is gone")
        elif owner in MODULES and name not in value.__all__:
            faults.append(f"{name} has left __all__")
        elif old is not None:
            new = describe(getattr(value, name))
            found = ["cannot be called"] if new is None else breaks(old, new)
            faults += [f"{name} {fault}" for fault in found]
    assert set(faults) <= CORRECTED


@pytest.mark.parametrize(
    "call",
    [
        "tj.Field('matern32').condition(x=x, y=y, covariates=None, error_variances=None)",
        "tj.Field('matern32').log_marginal_likelihood(x, y, covariates=None, error_variances=None)",
        "tj.WishartField().condition(x=sites, values=maxima, covariates=None, time_covariates=None,"
        " years=None, site_names=None, responses=None, draws=None, seed=0)",
        "tj.KnotField(knots=4).condition(x=x, y=y, time=None, covariates=None, offset=None,"
        " trials=None)",
        "wishart.predict(**where)",
        "wishart.predict_joint(**where)",
        "wishart.simulate(key, **where)",
        "tj.return_levels(wishart, 10, **where)",
        "tj.exceedance(wishart, period=10, response=None, **where)",
        "tj.analysis.exceedance_counts(wishart, period=10, response=None, **where)",
        "tj.analysis.joint_return_level(wishart, 10, response=None, **where)",
        "tj.analysis.return_period(wishart, 60, **where)",
        "tj.validate(field, new, new.value, covariates=new[['depth']])",
        "tj.predict_grid(load('field-from-batch'), (4, 3), latent=True)",
    ],
)
def test_keywords_that_no_signature_shows_remain(call):
    where = {"covariates": None, "sites": [0, 1], "year": None, "time_covariates": None}
    eval(call, {**names(), "where": where})


def test_errors_and_warnings_are_caught_as_they_were():
    assert issubclass(tj.InputError, ValueError)
    assert issubclass(tj.TFieldWarning, UserWarning)


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (lambda x, y=1, *, z=2: 0, True),
        (lambda x, y=1, more=0, *, other=0, z=2: 0, True),
        (lambda x=0, y=1, z=2: 0, True),
        (lambda x, y=1: 0, False),
        (lambda a, y=1, *, z=2: 0, False),
        (lambda x, more=0, y=1, *, z=2: 0, False),
        (lambda x, *, y=1, z=2: 0, False),
        (lambda x, /, y=1, *, z=2: 0, False),
        (lambda x, y=1, *, z=3: 0, False),
        (lambda x, y, *, z=2: 0, False),
        (lambda x, y=1, *, z=2, more: 0, False),
    ],
)
def test_the_check_tells_additions_from_breaks(new, compatible):
    assert any(breaks(describe(lambda x, y=1, *, z=2: 0), describe(new))) != compatible
