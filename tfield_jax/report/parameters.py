"""What was fitted, as a section of a report."""

from tfield_jax.core.description import Description
from tfield_jax.core.parameter_table import parameter_table
from tfield_jax.core.posterior import Posterior
from tfield_jax.report.content import Section


def fit_section(posterior: Posterior, told: Description) -> Section:
    """What was fitted: the story that it `told`, its parameters, and its further tables."""
    table = parameter_table(told, posterior.schema, posterior.parameters, posterior.intervals)
    return Section("What was fitted", told.story, [table, *told.tables])
