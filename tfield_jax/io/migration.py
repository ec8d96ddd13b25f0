"""Model files of earlier formats, brought up to date as they are read."""

from typing import Any

_NAMES = {"model", "coords", "value", "sites"}
_ROLES = ("site", "time", "offset", "exposure", "trials")
_STILL_EXTRA = ("log_marginal_likelihood", "converged", "values", "completeness", "first_month")


def from_format_1(
    record: dict[str, Any], old: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A posterior's record and the metadata in format 2. Both are JSON, as the file holds them.

    In format 1 the command line kept names, units and a knot model's intervals in the metadata,
    where Python did not look for them. Metadata that a user passed to `save` stay as they are.
    """
    if not old.keys() >= _NAMES:
        return record, old
    extra = old.get("extra", {})
    columns = extra.get("roles", extra)
    roles = [{"$tuple": [role, columns[role]]} for role in _ROLES if columns.get(role)]
    schema = {"coordinates": {"$tuple": old["coords"]}, "named": True, "roles": {"$tuple": roles}}
    schema |= {name: old.get(name) for name in ("value", "units", "crs")}
    lifted = {"schema": schema, "notes": old.get("notes", [])}
    if old["model"] == "knots":
        lifted |= {"intervals": extra.get("intervals", {}), "columns": old.get("site_columns", {})}
    story = {name: old[name] for name in ("command", "notes", "warnings") if name in old}
    return lifted | record, story | {"extra": {k: extra[k] for k in _STILL_EXTRA if k in extra}}
