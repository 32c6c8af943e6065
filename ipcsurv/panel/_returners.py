"""One panel under each rule for the people who come back."""

from dataclasses import replace

from ipcsurv.panel._tables import Tables


def under_rule(tables: Tables, rule: str) -> Tables:
    """Return the tables as another rule would make them."""
    participation = replace(tables.participation, rule=rule)
    return replace(tables, fieldwork=replace(tables.fieldwork, participation=participation))
