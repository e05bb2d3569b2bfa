"""Report what goes wrong in a trial by the user's line, and give up on a hook that runs too long."""

import os
import traceback
from types import FrameType, FunctionType

from gridfas.errors import InputError
from gridfas.rules.functions import is_library, source_line, source_line_of_frame

_MOST_LINES = 300_000  # that a rule with a while loop may run in one trial


class Mistake(Exception):
    """The rule has done something that it may not. The message says what, and how to mend it."""


class TooLong(BaseException):
    """A hook has run for so long that the trial gives up, and leaves the verdict to the compiled code."""


class LineLimit:
    """A trace function, for `sys.settrace`, that raises TooLong once the user's code has run too many lines."""

    def __init__(self) -> None:
        self._lines = 0

    def __call__(self, frame: FrameType, event: str, argument: object) -> "LineLimit | None":
        if is_library(frame.f_code.co_filename):
            return None
        self._lines += 1
        if self._lines > _MOST_LINES:
            raise TooLong
        return self


def _is_part_of_trial(filename: str) -> bool:
    """Tell whether a file is one of those beside this one that run a trial."""
    folder, name = os.path.split(filename)
    return folder == os.path.dirname(__file__) and "trial" in name


def as_input_error(error: Exception, hook: FunctionType) -> InputError:
    """Turn an exception that a hook has raised into an InputError that names the innermost line of the user's."""
    frames = traceback.extract_tb(error.__traceback__)
    rule_frames = [frame for frame in frames if not _is_part_of_trial(frame.filename)]
    users_frames = [frame for frame in rule_frames if not is_library(frame.filename)]
    if users_frames:
        where = source_line_of_frame(users_frames[-1])
    elif len(rule_frames) > 1:  # a built-in hook has called something that failed
        where = source_line_of_frame(rule_frames[-1])
    else:
        where = source_line(hook.__code__)
    if isinstance(error, Mistake):
        return InputError(f"{where}: {error}")
    return InputError(f"{where}: {type(error).__name__}: {error}")
