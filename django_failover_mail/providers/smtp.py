"""Kind ``smtp``: any mail server, over a connection that is kept alive."""

import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from django.utils.translation import gettext_lazy as _

from ..mime import Mail
from ..results import Fault, Outcome, Result
from .base import Adapter, CredentialCheck, Misconfigured, failed_check, unknown
from .capabilities import Capabilities
from .smtp_connection import Connection, Refused
from .smtp_options import DEFAULT_PORTS, SMTPOptions
from .smtp_replies import Reply, nobody_taken, refusals

MAX_IDLE = 60  # seconds; firewalls forget idle connections without telling either end
MAX_PIPELINE = 100  # commands; a longer burst could fill both sides' buffers


class Stale(Exception):
    """The kept connection turned out to be finished before the server took anything."""


class SMTP(Adapter):
    kind = "smtp"
    label = "SMTP"
    carries = Capabilities(mime=True, envelope=True, envelope_sender=True, own_message_id=True)
    options_form = SMTPOptions
    secret_label = _("password")
    destination_options = ("host", "port", "security")

    _connection: Connection | None = None
    _aborted = False
    _needs_reset = False
    _used_at = 0.0

    def _send(self, mail: Mail, key: str) -> Result:
        self._aborted = False
        if not all(map(str.isprintable, (mail.sender, *mail.recipients))):
            return Result(
                Outcome.FAILED, Fault.MESSAGE, error="An address has a control character."
            )
        if self._connection and time.monotonic() - self._used_at < MAX_IDLE:
            with suppress(Stale):
                return self._try(self._connection, mail)
        return self._try(self._new_connection(), mail)

    def _check(self) -> CredentialCheck:
        self._aborted = False
        connection = self._new_connection()
        try:
            self._open(connection)
        except (Refused, OSError) as error:
            return failed_check(self._failure(connection, error))
        finally:
            self.close()
        login = f"logged in as {self.options['username']}" if self._logs_in else "with no login"
        return CredentialCheck(True, f"Connected to {self._address}, {login}.")

    def abort(self) -> None:
        self._aborted = True
        if connection := self._connection:
            connection.abort()

    def close(self) -> None:
        connection, self._connection, self.connected = self._connection, None, False
        if connection:
            connection.leave()

    @property
    def _port(self) -> int:
        return int(self.options.get("port") or DEFAULT_PORTS[self.options["security"]])

    @property
    def _address(self) -> str:
        return f"{self.options['host']}:{self._port}"

    @property
    def _logs_in(self) -> bool:
        return bool(self.options.get("username") and self.account.secret)

    def _new_connection(self) -> Connection:
        self.close()
        self._connection = connection = Connection(self.account.timeout)
        self._needs_reset = False
        if self._aborted:
            connection.abort()
        return connection

    def _open(self, connection: Connection) -> None:
        security = self.options["security"]
        connection.dial(self.options["host"], self._port, tls=security == "tls")
        connection.greet()
        self.connected = True
        if security == "starttls":
            connection.encrypt()
        if self._logs_in:
            connection.authenticate(self.options["username"], self.account.secret)
        connection.stage = ""

    def _try(self, connection: Connection, mail: Mail) -> Result:
        reused = self.connected
        refused: dict[str, Reply] = {}
        try:
            if not reused:
                self._open(connection)
            result = self._too_large(connection, mail) or self._transact(connection, mail, refused)
            connection.stage, self._used_at = "", time.monotonic()
        except Misconfigured:
            self.close()
            raise
        except (Refused, OSError) as error:
            self.close()
            if reused and not self._aborted and went_stale(connection.stage, error):
                raise Stale from None
            result = self._failure(connection, error)
        if result.fault == Fault.RECIPIENT and len(mail.recipients) - len(refused) > 1:
            result = replace(result, fault=Fault.MESSAGE)  # the server did not say which one
        return replace(result, refusals=refusals(refused)) if refused else result

    def _too_large(self, connection: Connection, mail: Mail) -> Result | None:
        """The limit is known only once the server has introduced itself."""
        size = connection.esmtp_features.get("size", "")
        if not (size.isdecimal() and 0 < int(size[:18]) < len(mail.raw)):
            return None
        error = f"takes messages of up to {int(size):,} bytes, and this has {len(mail.raw):,}"
        return Result(Outcome.FAILED, Fault.MESSAGE, error=f"{self._address} {error}.")

    def _transact(self, connection: Connection, mail: Mail, refused: dict[str, Reply]) -> Result:
        if self._needs_reset:
            connection.stage = "RSET"
            connection.expect(connection.ask("RSET"), 250)
            self._needs_reset = False
        commands = [mail_command(connection, mail), *(f"RCPT TO:<{a}>" for a in mail.recipients)]
        pipelined = connection.has_extn("pipelining") and len(commands) < MAX_PIPELINE
        replies = exchange(connection, [*commands, "DATA"], pipelined)

        connection.stage = "MAIL"
        if not (reply := next(replies)).ok:
            raise Refused(reply)
        connection.stage = "RCPT"
        for address in mail.recipients:
            if (reply := next(replies)).code == 421:
                raise Refused(reply)
            if not reply.ok:
                refused[address] = reply
        if len(refused) == len(mail.recipients):
            self._needs_reset = True
            try:
                if pipelined and next(replies).code in (354, 421):
                    self.close()
            except OSError:
                self.close()
            reply, _fault, retryable = nobody_taken(refused.values())
            return replace(self._refusal("RCPT", reply), retryable=retryable)
        connection.stage = "DATA"
        connection.expect(next(replies), 354)

        connection.stage = "the message"
        try:
            connection.write_message(mail.raw)
        except (ConnectionError, ssl.SSLError):
            # A server may refuse and hang up without waiting for the end.
            if (reply := connection.read_reply()).code >= 400:
                raise Refused(reply) from None
            raise
        self.transmitted = True
        if not (reply := connection.read_reply()).ok:
            raise Refused(reply)
        return Result(
            Outcome.ACCEPTED,
            status_code=reply.code,
            response_body=str(reply),
            provider_message_id=reply.queue_id,
        )

    def _refusal(self, stage: str, reply: Reply) -> Result:
        fault, hint = reply.fault(stage), ""
        if stage == "AUTH" and not reply.temporary:
            hint = " Check the username and password."
        elif reply.code == 530 or (stage == "RCPT" and fault == Fault.PROVIDER):
            hint = " Check the login, the security, and that this account may use the sender."
        is_opening = stage in ("the connection", "EHLO", "STARTTLS", "AUTH")
        return Result(
            Outcome.FAILED,
            fault,
            retryable=reply.temporary,
            status_code=reply.code,
            error=f"{self._address} answered {stage} with: {str(reply).rstrip('.')}.{hint}",
            response_body=str(reply),
            unreached=stage == "the connection"
            or (is_opening and reply.code == 421)
            or (reply.limits_connections and not self.transmitted),
        )

    def _failure(self, connection: Connection, error: Refused | OSError) -> Result:
        stage, address = connection.stage, self._address
        if isinstance(error, Refused):
            if error.reply.code >= 400 or not self.transmitted:
                return self._refusal(stage, error.reply)
            cause = f"it said {error.reply}"
        elif connection.aborted or timed_out(error):
            cause = "timed out"
        else:
            cause = (error.strerror or str(error) or type(error).__name__).rstrip(".")
        if self.transmitted:
            return unknown(
                f"{address} was sent the whole message and gave no clear answer: {cause}."
            )
        if isinstance(error, ssl.SSLCertVerificationError):
            text = (
                f"The certificate of {address} is not trusted: {error.verify_message.rstrip('.')}. "
                "Check the host name, or name a private authority's file in SSL_CERT_FILE."
            )
            return Result(Outcome.FAILED, Fault.PROVIDER, error=text)
        if stage != "the connection":
            text = f"{address} did not answer {stage}: {cause}. Nothing was sent."
        elif isinstance(error, socket.gaierror):
            text = f"Cannot look up {self.options['host']}: {cause}. Check the host."
        else:
            text = (
                f"Cannot reach {address}: {cause}. Check the host, the port and the security "
                "(usually starttls on port 587 and tls on 465)."
            )
        unreached = stage in ("the connection", "EHLO")
        return Result(
            Outcome.FAILED, Fault.PROVIDER, retryable=True, error=text, unreached=unreached
        )


def exchange(connection: Connection, commands: list[str], pipelined: bool) -> Iterator[Reply]:
    """Each command's reply. Without pipelining, a command goes out when its reply is wanted."""
    if pipelined:
        connection.write(*commands)
    for command in commands:
        yield connection.read_reply() if pipelined else connection.ask(command)


def mail_command(connection: Connection, mail: Mail) -> str:
    command, offers = f"MAIL FROM:<{mail.sender}>", connection.esmtp_features
    if "size" in offers:
        command += f" SIZE={len(mail.raw)}"
    if "8bitmime" in offers and not mail.raw.isascii():
        command += " BODY=8BITMIME"
    return command


def timed_out(error: OSError) -> bool:
    return isinstance(error, TimeoutError) or isinstance(error.__context__, TimeoutError)


def went_stale(stage: str, error: Refused | OSError) -> bool:
    """Whether a kept connection failed only because the server had finished with it."""
    if isinstance(error, Refused):
        return stage == "RSET" or (stage == "MAIL" and error.reply.ends_connection)
    return stage in ("RSET", "MAIL") and not timed_out(error)
