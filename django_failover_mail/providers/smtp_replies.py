"""What an SMTP server's replies mean. Servers agree on little, so the words count too."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ..results import Fault, Refusal

ENHANCED_CODE = re.compile(r"#?[245]\.(\d{1,3}\.\d{1,3})\b")
# Replies quote addresses, and relay@example.com says nothing about relaying.
ADDRESS = re.compile(r"<[^<>]{0,320}>|\S{1,320}@\S+")
QUEUE_ID = re.compile(
    r"(?:queued as |\bid=|^ok (?!id=))<?([\w.@=+/-]{4,})|<([^<>\s]+)>", re.IGNORECASE
)

MAILBOX_CODES = {"1.1", "1.2", "1.3", "1.6", "1.10", "2.1", "2.2", "4.1"}
ACCOUNT_CODES = {"1.7", "1.8", "3.2", "4.5", "7.8", "7.13", "7.26", "7.57", "7.60"}
CONTENT_CODES = {"2.3", "3.4"}

SENDER_WORDS = re.compile(r"sender (address|verif|identity|domain|rejected)|from address|send ?as")
MAILBOX_WORDS = re.compile(
    r"(unknown|no such|invalid|inactive) (user|mailbox|recipient)|user (unknown|not found)"
    r"|mailbox (is )?(full|not found|disabled)|over quota|does not exist|suppress|gr[ae]ylist"
)
ACCOUNT_WORDS = re.compile(
    r"relay|authenticat|authori[sz]|log ?in|starttls|not verified|credit|your (account|ip)"
    r"|sending (limit|rate|paused|quota)|rate limit|daily|throttl|not allowed to send"
    r"|client host|helo|sandbox|block ?list|blacklist|spamhaus"
)
# At RCPT, these are about the recipient's account.
ANY_ACCOUNT_WORDS = re.compile(r"verif|quota|account|suspend")
CONTENT_WORDS = re.compile(r"too (large|big)|message size|virus|malware|attachment|content")
TOO_MANY_RECIPIENTS = re.compile(r"5\.5\.3|too many recipients", re.IGNORECASE)
CONNECTION_SPENT = re.compile(r"4\.4\.2|time(d )?out|(this|per|one) (connection|session)", re.I)
CONNECTION_LIMIT = re.compile(r"(too many|concurrent) [\w ]{0,20}connections", re.IGNORECASE)


class Reply(NamedTuple):
    code: int
    text: str

    def __str__(self) -> str:
        return f"{self.code} {self.text}".strip()

    @property
    def ok(self) -> bool:
        return 200 <= self.code < 300

    @property
    def temporary(self) -> bool:
        # RFC 5321 4.5.3.1.10: old servers say 552 where they mean 452.
        return self.code < 500 or bool(self.code == 552 and TOO_MANY_RECIPIENTS.search(self.text))

    @property
    def ends_connection(self) -> bool:
        """The connection has been idle or in use for too long, and a new one would do."""
        return self.code == 421 or bool(self.code >= 400 and CONNECTION_SPENT.search(self.text))

    @property
    def limits_connections(self) -> bool:
        return bool(self.code >= 400 and CONNECTION_LIMIT.search(self.text))

    @property
    def queue_id(self) -> str:
        match = QUEUE_ID.search(self.text)
        return (match[1] or match[2]) if match else ""

    def fault(self, stage: str) -> Fault:
        """Whose fault this refusal is. In doubt it is the fault of what the stage offered."""
        if stage not in ("MAIL", "RCPT", "DATA", "the message") or self.code == 421:
            return Fault.PROVIDER
        enhanced = match[1] if (match := ENHANCED_CODE.match(self.text)) else ""
        words = ADDRESS.sub(" ", self.text[:1000]).lower()
        # Postfix and Exim hold back their verdict on the sender and the client until RCPT.
        if SENDER_WORDS.search(words) or enhanced in ACCOUNT_CODES:
            return Fault.PROVIDER
        if not self.temporary and (enhanced in CONTENT_CODES or enhanced.startswith("6.")):
            return Fault.RECIPIENT if (stage, enhanced) == ("RCPT", "6.7") else Fault.MESSAGE
        if stage != "MAIL" and (enhanced in MAILBOX_CODES or MAILBOX_WORDS.search(words)):
            return Fault.RECIPIENT
        if not self.temporary and CONTENT_WORDS.search(words):
            return Fault.MESSAGE
        if ACCOUNT_WORDS.search(words) or self.code in (454, 502, 503, 530, 534, 535, 538):
            return Fault.PROVIDER
        if stage == "RCPT":
            is_policy = enhanced.startswith("7.") and not self.temporary
            return Fault.PROVIDER if is_policy or self.code < 400 else Fault.RECIPIENT
        if ANY_ACCOUNT_WORDS.search(words):
            return Fault.PROVIDER
        if self.code == 552 or (stage == "the message" and not self.temporary):
            return Fault.MESSAGE
        return Fault.PROVIDER


def refusals(refused: Mapping[str, Reply]) -> dict[str, Refusal]:
    """An address is refused for good only if the server has something against that address."""
    return {
        address: Refusal(str(reply), not reply.temporary and reply.fault("RCPT") != Fault.PROVIDER)
        for address, reply in refused.items()
    }


def nobody_taken(replies: Collection[Reply]) -> tuple[Reply, Fault, bool]:
    """The reply that speaks for all, whose fault it is, and whether a retry may help."""
    reply = min(replies, key=lambda r: (r.fault("RCPT") != Fault.PROVIDER, not r.temporary))
    return reply, reply.fault("RCPT"), any(r.temporary for r in replies)
