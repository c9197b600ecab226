"""Why a request was not answered, in a form that both protocols can send."""

import logging

from grpc import StatusCode

logger = logging.getLogger(__name__)

# Messages quote the request, and gRPC clients reject a status of more than a few kilobytes.
MAX_MESSAGE_LENGTH = 500
HTTP_STATUSES = {
    StatusCode.INVALID_ARGUMENT: 400,
    StatusCode.FAILED_PRECONDITION: 400,
    StatusCode.UNAUTHENTICATED: 401,
    StatusCode.NOT_FOUND: 404,
    StatusCode.INTERNAL: 500,
    StatusCode.UNAVAILABLE: 503,
}


class Refusal(Exception):
    def __init__(
        self, message: str, code: StatusCode = StatusCode.INVALID_ARGUMENT, http_status: int | None = None
    ) -> None:
        super().__init__(message[:MAX_MESSAGE_LENGTH].encode(errors="replace").decode())
        self.code, self.http_status = code, http_status or HTTP_STATUSES[code]


def as_refusal(error: Exception) -> Refusal:
    """Any other error is the server's fault. Its cause is for the operator, and not for the client."""
    if isinstance(error, Refusal):
        return error
    logger.error("A request failed inside the server.", exc_info=error)
    return Refusal("The server failed. Its standard error says why.", StatusCode.INTERNAL)
