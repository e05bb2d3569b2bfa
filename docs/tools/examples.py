"""A Griffe extension that lets a docstring head its example with either of Google's two titles."""

import re

import griffe


class OneTitleForExamples(griffe.Extension):
    """Griffe reads `>>>` as code only under "Examples:". Under "Example:" it would become a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
