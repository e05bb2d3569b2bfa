"""Tell what the errors of buckets' clients mean.

Types and codes are looked at, and no free text, since a message also holds the names that the user chose.
"""

import re
from typing import Any

_PASSING_S3_CODES = (
    "BadDigest",
    "ConditionalRequestConflict",
    "IncompleteBody",
    "OperationAborted",
    "RequestTimeout",
    "XAmzContentSHA256Mismatch",
)
_PASSING_TYPES = {
    ("botocore", "ConnectionError"),
    ("botocore", "HTTPClientError"),
    ("botocore", "IncompleteReadError"),
    ("aiohttp", "ClientError"),
}
_OBSTORE_STATUS = re.compile(r"non-2xx status code: (\d{3})")  # obstore gives the status in no other way
_NOT_IMPLEMENTED = 501


def _s3_answer(error: BaseException) -> dict[str, Any] | None:
    # s3fs keeps botocore's error as the cause of its own.
    answer = getattr(error.__cause__, "response", None) or getattr(error, "response", None)
    return answer if isinstance(answer, dict) and "Error" in answer else None


def _is_obstores_catch_all(error: BaseException) -> bool:
    """Tell whether obstore raised the error for a cause that has no type of its own, as the lasting ones have."""
    return any(kind.__name__ == "GenericError" for kind in type(error).__mro__)


def http_status(error: BaseException) -> int | None:
    """Return the status with which a bucket's server answered, or None if the error is not such an answer."""
    if answer := _s3_answer(error):
        return answer.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
    if _is_obstores_catch_all(error) and (found := _OBSTORE_STATUS.search(str(error))):
        return int(found[1])
    return None


def is_busy(error: BaseException) -> bool:
    """Tell whether a bucket's server answered that it cannot serve the request just now."""
    status = http_status(error)
    if status is None:
        return False
    if status in (408, 429) or (status >= 500 and status != _NOT_IMPLEMENTED):
        return True
    answer = _s3_answer(error)
    return answer is not None and answer["Error"].get("Code") in _PASSING_S3_CODES


def may_pass(error: BaseException) -> bool | None:
    """Tell whether a request that failed is worth another try. None means that no bucket's client raised it."""
    if _s3_answer(error):
        return is_busy(error)
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(error).__mro__}
    if kinds & _PASSING_TYPES or _is_obstores_catch_all(error):
        return True
    return None
