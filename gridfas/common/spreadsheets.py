"""Prepare values for the cells of a CSV file."""

import json

_FORMULA_STARTS = tuple("=+-@\t\r")


def cell(value: object) -> object:
    """Return a value as a CSV writer should get it.

    A list or a table becomes JSON. Text that a spreadsheet would run as a formula is marked as text.
    """
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
