"""Tell what the errors of buckets' clients mean.

Types and codes are looked at, and no free text, since a message also holds the names that the user chose.
"""

import re
from http import HTTPStatus

from gridfas.common.json_types import JsonTable

_TRANSIENT_S3_CODES = (
    "BadDigest",
    "ConditionalRequestConflict",
    "IncompleteBody",
    "OperationAborted",
    "RequestTimeout",
    "XAmzContentSHA256Mismatch",
)
# By package and name, so that no client need be installed or imported.
_TRANSIENT_TYPES = {
    ("botocore", "ConnectionError"),
    ("botocore", "HTTPClientError"),
    ("botocore", "IncompleteReadError"),
    ("aiohttp", "ClientError"),
}
_OBSTORE_STATUS = re.compile(r"non-2xx status code: (\d{3})")  # obstore gives the status in no other way


def http_status(error: BaseException) -> int | None:
    """Return the status with which a bucket's server answered, or None if the error is not such an answer."""
    response = _s3_response(error)
    if response:
        metadata = response.get("ResponseMetadata", {})
        return metadata.get("HTTPStatusCode", HTTPStatus.INTERNAL_SERVER_ERROR)
    if _is_generic_obstore_error(error):
        match = _OBSTORE_STATUS.search(str(error))
        if match:
            return int(match[1])
    return None


def is_busy(error: BaseException) -> bool:
    """Tell whether a bucket's server answered that it cannot serve the request just now."""
    status = http_status(error)
    if status is None:
        return False
    if status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS):
        return True
    if status >= HTTPStatus.INTERNAL_SERVER_ERROR and status != HTTPStatus.NOT_IMPLEMENTED:
        return True
    response = _s3_response(error)
    if response is None:
        return False
    return response["Error"].get("Code") in _TRANSIENT_S3_CODES


def is_transient_in_bucket(error: BaseException) -> bool | None:
    """Tell whether a request that failed is worth another try. None means that no bucket's client raised the error."""
    if _s3_response(error):
        return is_busy(error)
    for error_class in type(error).__mro__:
        package, _, _ = error_class.__module__.partition(".")
        if (package, error_class.__name__) in _TRANSIENT_TYPES:
            return True
    if _is_generic_obstore_error(error):
        return True
    return None


def _s3_response(error: BaseException) -> JsonTable | None:
    """Return the S3 server's response that an error carries, if it carries one."""
    # s3fs keeps botocore's error as the cause of its own.
    response = getattr(error.__cause__, "response", None) or getattr(error, "response", None)
    if isinstance(response, dict) and "Error" in response:
        return response
    return None


def _is_generic_obstore_error(error: BaseException) -> bool:
    """Tell whether this is obstore's catch-all error. Permanent causes have types of their own, and this may pass."""
    return any(error_class.__name__ == "GenericError" for error_class in type(error).__mro__)
