"""Values as the cells of a CSV file."""

import json
from typing import Any

_FORMULA_STARTS = tuple("=+-@\t\r")


def cell(value: Any) -> Any:
    """`value` as a CSV writer should get it. Text that a spreadsheet would run as a formula is marked as text."""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
