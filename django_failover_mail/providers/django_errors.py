"""What another backend's exception says about the mail, whichever client library it uses."""

import re
import smtplib
from collections.abc import Iterator, Mapping
from typing import Any

from ..errors import ProviderError
from ..results import Fault, Outcome, Result
from .base import describe, unknown
from .http_replies import BAD_MESSAGE_STATUSES, GATEWAY_TIMEOUTS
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
    *("ContentDecodingError", "ResponseParserError", "JSONDecodeError"),
}
# These say nothing of how far the request got, unless one of their causes does.
NETWORK = {"ConnectionError", "SSLError", "URLError", "HTTPException", "EOFError"}
BAD_MESSAGE = {
    *("AnymailUnsupportedFeature", "AnymailInvalidAddress", "AnymailSerializationError"),
    "ParamValidationError",
}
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
        fault = Fault.MESSAGE if status in BAD_MESSAGE_STATUSES else Fault.PROVIDER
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
    # Some clients raise an error that is itself the response.
    for response in (getattr(error, "response", None), error):
        if result := read_response(response, text):
            return result
    links = [{base.__name__ for base in type(link).__mro__} for link in causes(error)]
    names = set[str]().union(*links)
    # The latest decides: a backend may have gone on to a second server after the first refused.
    latest = next((link for link in links if link & (NEVER_CONNECTED | CUT_OFF)), set())
    if latest & NEVER_CONNECTED:
        retryable = "SSLCertVerificationError" not in names
        return Result(Outcome.FAILED, Fault.PROVIDER, retryable, error=text, unreached=True)
    is_network = bool(names & (CUT_OFF | NETWORK))
    if may_have_sent and (is_network or isinstance(error, smtplib.SMTPResponseException)):
        return unknown(f"The backend got no clear answer. {text}")
    if names & BAD_MESSAGE:
        return Result(Outcome.FAILED, Fault.MESSAGE, error=text)
    return Result(Outcome.FAILED, Fault.PROVIDER, is_network, error=text)


def read_response(response: Any, text: str) -> Result | None:
    """The meaning of an HTTP response that made a backend fail; None if this is not one."""
    status, headers, body = response_parts(response)
    if status is None:
        return None
    if status < 300 or status in GATEWAY_TIMEOUTS:
        return Result(Outcome.UNKNOWN, Fault.PROVIDER, True, None, status, text, body)
    reply = HTTPReply(status, headers, body)
    retryable = reply.temporary or bool(THROTTLED.search(body))
    is_message = status in BAD_MESSAGE_STATUSES and not retryable and not ACCOUNT_WORDS.search(body)
    fault = Fault.MESSAGE if is_message else Fault.PROVIDER
    wait = reply.retry_after(RESET_HEADERS) if retryable else None
    return Result(Outcome.FAILED, fault, retryable, wait, status, text, body)


def response_parts(response: Any) -> tuple[int | None, Mapping[str, str], str]:
    """The status, headers and body of a response from requests, httpx, urllib or boto3."""
    if isinstance(response, dict) and (metadata := response.get("ResponseMetadata")):
        body = str({key: value for key, value in response.items() if value is not metadata})
        return metadata.get("HTTPStatusCode"), metadata.get("HTTPHeaders", {}), body
    status = getattr(response, "status_code", None) or getattr(response, "status", None)
    if not (isinstance(status, int) and 100 <= status < 600):
        return None, {}, ""
    content = getattr(response, "content", None) or getattr(response, "body", None)
    body = content[: MAX_BODY * 2].decode(errors="replace") if isinstance(content, bytes) else ""
    return status, getattr(response, "headers", None) or {}, body


def smtp_reply(code: int, text: bytes | str) -> Reply:
    return Reply(code, text.decode(errors="replace") if isinstance(text, bytes) else text)
