"""Turn a Django message into a :class:`Mail`, once."""

import copy
from email import policy

import django
from django.core.mail import EmailMessage

from ..errors import InvalidMessage
from . import extras, inputs
from .addresses import read_addresses
from .headers import decode_words, unfold
from .limits import Budget
from .mail import Mail
from .writer import Writer


def render(email: EmailMessage, *, id_token: str, max_size: int, max_recipients: int) -> Mail:
    """Raises ``InvalidMessage``. Message-ID is ``<id_token@from_domain>`` unless one is set."""
    sender = inputs.address(email.from_email, "from_email")
    for field in ("to", "cc", "bcc", "reply_to"):
        for value in filter(None, getattr(email, field)):
            inputs.address(value, field)
    recipients = tuple(dict.fromkeys(inputs.address(r, "to").email for r in email.recipients()))
    if len(recipients) > max_recipients:
        raise InvalidMessage("to, cc and bcc: more than MAX_RECIPIENTS.")
    inputs.header_text(email.subject, "subject")
    draft = copy.copy(email)
    draft.extra_headers = {k: v for k, v in email.extra_headers.items() if k.lower() != "bcc"}
    given = {
        k.lower(): inputs.header_text(v, f"headers[{k!r}]") for k, v in draft.extra_headers.items()
    }
    authors = read_addresses(given.get("from", "")) or [sender]
    domain = authors[0].domain
    if "message-id" not in given:
        draft.extra_headers["Message-ID"] = f"<{id_token}@{domain or 'localhost'}>"
    try:
        message = draft.message(policy=policy.SMTP) if django.VERSION >= (6, 0) else draft.message()
    except ValueError as error:
        raise InvalidMessage(str(error)) from error
    budget = Budget(max_size)
    headers, body = Writer(budget).write(message)
    values = {name.lower(): value for name, value in map(unfold, headers)}
    return Mail(
        raw=b"".join([*headers, b"\r\n", *body]),
        sender=sender.email,
        recipients=recipients,
        subject=extras.UNSTORABLE.sub("\ufffd", decode_words(values.get("subject", ""))),
        message_id=values["message-id"],
        from_domain=domain,
        tags=extras.read_tags(email, budget),
        metadata=extras.read_metadata(email, budget),
        anymail=extras.read_anymail(email, budget),
    )
