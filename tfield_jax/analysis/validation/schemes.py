"""`validate`: choose what to hold out, and score the predictions of it."""

from typing import Any

import numpy as np

from tfield_jax.analysis.validation.outputs import Validations
from tfield_jax.analysis.validation.result import Validation
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError, check_choice, listing, note
from tfield_jax.core.gaps import are_clustered, gap_folds
from tfield_jax.core.holdout import Holdout, random_folds, spatial_blocks
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import require_host
from tfield_jax.core.scores import Cases

SCHEMES = ("leave-one-out", "k-fold", "blocks", "gaps", "years")


def validate(
    posterior: Posterior,
    *test: Any,
    scheme: str | None = None,
    folds: int = 10,
    level: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> Any:
    """Check a model's predictions and intervals, by cross-validation or on a test set.

    Cross-validation holds out rows, or whole sites for a `WishartField`. It keeps the parameters as
    they were fitted to all the data, so only a test set is wholly independent of the fit.

    Args:
        posterior: A fitted model of any kind.
        *test, **options: A test set, given as `fit` takes data. Without one, `scheme` applies.
        scheme: How to cross-validate. "leave-one-out" is the default where it is fast. "k-fold"
            holds out random folds. "blocks" holds out spatial blocks, which tests filling large
            gaps. "gaps" holds rows out as far from the others as a map's cells lie from the data,
            and is a field's default for data on lines, in drill holes or in clusters. "years" holds
            out whole years of a `WishartField`.
        folds: The number of folds or blocks.
        level: The probability of the intervals that are judged.
        seed: The random seed of the folds.

    Returns:
        A `Validation`, with scores such as `rmse`, `crps` and `coverage`, and a `verdict` in a
        sentence. After cokriging, a mapping with one for each variable, by name.

    Example:
        >>> check = tj.validate(tj.krige(x, y))
        >>> check.count
        30
    """
    level = float(checked_probability(level, "level", ends=False))
    require_host("validate", "Inside them, score predict or leave_one_out with log_prob.")
    holdout = Posterior.require(posterior, "validate").holdout(level, seed)
    if test:
        if scheme is not None:
            raise InputError("Give a test set or a cross-validation scheme, not both.")
        cases = holdout.test(*test, **options)
        if not len(cases.observed):
            raise InputError("The test set has no complete row to score.")
        description = f"The model predicted a separate test set of {len(cases.observed):,} values."
        return _result(posterior, holdout, "test", description, cases)
    if options:
        raise InputError(f"Without a test set there is no use for: {listing(options)}.")
    scheme = scheme or _default_scheme(holdout)
    cases, held_out = _cross_validate(holdout, scheme, folds)
    description = f"{held_out}. The model's parameters were kept as fitted to all the data."
    return _result(posterior, holdout, scheme, description, cases)


def _result(
    posterior: Posterior, holdout: Holdout, scheme: str, description: str, cases: Cases
) -> Validation | Validations:
    def scored(cases: Cases, label: str) -> Validation:
        return Validation(scheme, description, holdout.level, cases, holdout.discrete, label)

    if not holdout.outputs:
        return scored(cases, posterior.schema.label)
    each = {
        name: scored(cases.select(cases.output == at), label)
        for at, (name, label) in enumerate(holdout.outputs.items())
    }
    return Validations({name: one for name, one in each.items() if one.count})


def _default_scheme(holdout: Holdout) -> str:
    if holdout.unit == "site" and len(holdout.places()) == 1:
        return "years"
    cells = holdout.map_cells()
    if cells is None or not are_clustered(holdout.places(), cells):
        return "leave-one-out" if holdout.closed_form else "k-fold"
    note(
        "The data lie on lines, in drill holes or in clusters, where leave-one-out "
        "cross-validation would make the map look better than it is. So rows are held out in "
        "groups, as far from the remaining data as the map's cells are."
    )
    return "gaps"


def _cross_validate(holdout: Holdout, scheme: str, folds: int) -> tuple[Cases, str]:
    check_choice(scheme, SCHEMES, "scheme")
    if not isinstance(folds, int | np.integer) or folds < 2:
        raise InputError(f"folds must be a whole number from 2 up, not {folds!r}.")
    if scheme == "years":
        return holdout.other_years(folds), (
            "Cross-validation by years: groups of whole years were held out in turn, and "
            "predicted from the other years"
        )
    places = holdout.places()
    if len(places) < 2:
        raise InputError(f"Cross-validation needs more than one {holdout.unit}.")
    units, folds = f"{len(places):,} {holdout.unit}s", min(folds, len(places))
    if scheme == "leave-one-out":
        fold: np.ndarray = np.arange(len(places))
        held_out = (
            f"Leave-one-out cross-validation: each of the {units} was predicted from the others"
        )
        if not holdout.closed_form:
            note(
                f"Leave-one-out solves this model again for each of its {units}, which is slow. "
                "The k-fold scheme is faster."
            )
    elif scheme == "k-fold":
        fold = random_folds(len(places), folds, holdout.seed)
        held_out = (
            f"Cross-validation: the {units} were split into {folds} random folds, and each fold "
            "was predicted from the others"
        )
    elif scheme == "gaps":
        if (cells := holdout.map_cells()) is None:
            raise InputError(
                "The gaps scheme is for a field in up to three coordinates. Use blocks."
            )
        fold, of_cells, of_held_out = gap_folds(places, cells, folds)
        held_out = (
            f"Cross-validation: the {units} were held out in groups, on average {of_held_out:.3g} "
            f"from the nearest remaining row, to mimic the map's cells, which lie {of_cells:.3g} "
            "from the data"
        )
    else:
        fold = spatial_blocks(places, folds)
        held_out = (
            f"Cross-validation: the {units} were split into {folds} spatial blocks, and each block "
            "was predicted from the others"
        )
    return holdout.cross_validate(fold), held_out
