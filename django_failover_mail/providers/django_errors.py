"""What another backend's exception says about the mail, whichever client library it uses."""

import re
import smtplib
from collections.abc import Iterator, Mapping
from typing import Any

from ..errors import ProviderError
from ..results import Fault, Outcome, Result
from .base import describe
from .http_replies import Reply as HTTPReply
from .scrubbing import MAX_BODY
from .smtp_replies import Reply

# Matched by class name along the chain of causes, since the libraries may not be installed.
NEVER_CONNECTED = {
    *("ConnectionRefusedError", "gaierror", "SSLCertVerificationError"),
    *("NewConnectionError", "ConnectTimeoutError", "ConnectTimeout", "ProxyError"),
    *("EndpointConnectionError", "ProxyConnectionError", "ConnectError"),
}
CUT_OFF = {
    *("TimeoutError", "ConnectionResetError", "ConnectionAbortedError", "SSLEOFError"),
    *("BadStatusLine", "IncompleteRead", "ProtocolError", "SMTPServerDisconnected"),
    *("Timeout", "ReadTimeoutError", "ReadTimeout", "HTTPClientError", "TransportError"),
    *("ContentDecodingError", "ResponseParserError"),
}
BAD_MESSAGE = {
    *("AnymailUnsupportedFeature", "AnymailInvalidAddress", "AnymailSerializationError"),
    "ParamValidationError",
}
GATEWAY_TIMEOUTS = (504, 524)
RESET_HEADERS = ("x-sib-ratelimit-reset", "ratelimit-reset", "x-ratelimit-reset")
THROTTLED = re.compile(r"throttl|too ?many ?requests|sending rate", re.IGNORECASE)
# Several services answer 400 or 422 where the account, and not the message, is at fault.
ACCOUNT_WORDS = re.compile(
    r"verified|sender signature|not confirmed|credit|quota|suspended|paused|approv|api.?key"
    r"|authori[szt]|permission|account|RequestExpired|LimitExceeded",
    re.IGNORECASE,
)


def causes(error: BaseException) -> Iterator[BaseException]:
    link: BaseException | None = error
    for _ in range(20):
        if link is not None:
            yield link
            link = link.__cause__ or link.__context__


def read_error(error: Exception, *, may_have_sent: bool) -> Result:
    text = describe(error)
    if isinstance(error, ProviderError):
        status = error.status_code
        fault = Fault.MESSAGE if status in (400, 413, 422) else Fault.PROVIDER
        return Result(Outcome.FAILED, fault, error.retryable, error.retry_after, status, str(error))
    # The bare class is smtplib's own complaint about a reply that it could not read.
    is_unreadable = type(error) is smtplib.SMTPResponseException
    if (
        isinstance(error, smtplib.SMTPResponseException)
        and error.smtp_code >= 400
        and not is_unreadable
    ):
        reply = smtp_reply(error.smtp_code, error.smtp_error)
        stages = {smtplib.SMTPSenderRefused: "MAIL", smtplib.SMTPDataError: "the message"}
        fault = reply.fault(stages.get(type(error), ""))
        fault = Fault.MESSAGE if fault == Fault.RECIPIENT else fault
        text = f"The server answered: {reply}"
        return Result(
            Outcome.FAILED, fault, reply.temporary, None, reply.code, text, response_body=str(reply)
        )
    if result := read_response(getattr(error, "response", None), text):
        return result
    names = {base.__name__ for link in causes(error) for base in type(link).__mro__}
    if names & NEVER_CONNECTED:
        retryable = "SSLCertVerificationError" not in names
        return Result(Outcome.FAILED, Fault.PROVIDER, retryable, error=text, unreached=True)
    if may_have_sent and (names & CUT_OFF or isinstance(error, smtplib.SMTPResponseException)):
        return unknown(f"The backend got no clear answer. {text}")
    if names & BAD_MESSAGE:
        return Result(Outcome.FAILED, Fault.MESSAGE, error=text)
    retryable = bool(names & {"ConnectionError", *CUT_OFF})
    return Result(Outcome.FAILED, Fault.PROVIDER, retryable, error=text)


def read_response(response: Any, text: str) -> Result | None:
    """The meaning of an HTTP response that made a backend fail; None if this is not one."""
    status, headers, body = response_parts(response)
    if status is None:
        return None
    if status < 300 or status in GATEWAY_TIMEOUTS:
        return Result(Outcome.UNKNOWN, Fault.PROVIDER, True, None, status, text, body)
    retryable = status in (408, 409, 425, 429) or status >= 500 or bool(THROTTLED.search(body))
    is_message = status in (400, 413, 422) and not retryable and not ACCOUNT_WORDS.search(body)
    fault = Fault.MESSAGE if is_message else Fault.PROVIDER
    wait = read_wait(HTTPReply(status, headers, body)) if retryable else None
    return Result(Outcome.FAILED, fault, retryable, wait, status, text, body)


def response_parts(response: Any) -> tuple[int | None, Mapping[str, str], str]:
    """The status, headers and body of a response from requests, httpx or boto3."""
    if isinstance(response, dict) and (metadata := response.get("ResponseMetadata")):
        body = str({key: value for key, value in response.items() if value is not metadata})
        return metadata.get("HTTPStatusCode"), metadata.get("HTTPHeaders", {}), body
    if isinstance(status := getattr(response, "status_code", None), int):
        content = getattr(response, "content", None) or b""
        body = content[: MAX_BODY * 2].decode(errors="replace")
        return status, getattr(response, "headers", {}), body
    return None, {}, ""


def read_wait(reply: HTTPReply) -> float | None:
    names = ("retry-after", *(RESET_HEADERS if reply.status == 429 else ()))
    waits = (reply.wait(reply.headers.get(name)) for name in names)
    return next((wait for wait in waits if wait is not None), None)


def smtp_reply(code: int, text: bytes | str) -> Reply:
    return Reply(code, text.decode(errors="replace") if isinstance(text, bytes) else text)


def unknown(error: str) -> Result:
    return Result(Outcome.UNKNOWN, Fault.PROVIDER, retryable=True, error=error)
