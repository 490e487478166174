"""SendGrid's v3 Mail Send API."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from django import forms

from ..mime import Address, Attachment, Mail
from ..results import Outcome, Result
from .base import CredentialCheck
from .capabilities import MB, Capabilities
from .http import HttpAdapter
from .http_options import BaseUrlField
from .http_payloads import (
    Labels,
    Payload,
    bare_type,
    blind_copies,
    encoded,
    file_name,
    json_payload,
    present,
)
from .http_replies import Reply

URL = "https://api.sendgrid.com"
BODY_ORDER = {"text/plain": 0, "text/html": 1}
NEEDS_CHARSET = re.compile(rb"[\0\x1b\x80-\xff]")  # UTF-16, ISO-2022 and all 8-bit text
FIX_CREDITS = "The account is out of credits, frozen or unpaid. Check its plan and billing."


class SendGridOptions(forms.Form):
    base_url = BaseUrlField(URL, endpoint="/v3(/mail/send)?", eu="https://api.eu.sendgrid.com")


class SendGrid(HttpAdapter):
    kind = "sendgrid"
    label = "SendGrid"
    carries = Capabilities(
        max_recipients=1000,
        max_size=30 * MB,
        max_tags=10,
        metadata=True,
        other_alternatives=True,
        # Its other reserved headers have fields of their own.
        forbidden_headers=frozenset({"x-sg-id", "x-sg-eid", "received", "dkim-signature"}),
        unnamed_attachments=True,
    )
    options_form = SendGridOptions
    default_url = URL
    wait_headers = ("X-RateLimit-Reset",)

    def _obstacles(self, mail: Mail) -> Iterator[str]:
        # SendGrid refuses a type with parameters, so whatever depends on one would be garbled.
        for body in mail.fields.bodies:
            if body.text and ";" in body.content_type:
                yield f"a body of type {body.content_type}"
        for attachment in mail.fields.attachments:
            name = file_name(attachment)
            parameters = set(re.findall(r";\s*([\w-]+)", attachment.content_type))
            if not name.isascii():
                yield f"the non-ASCII file name {name!r}"
            if parameters - {"charset"}:
                yield f"an attachment of type {attachment.content_type}"
            if parameters and NEEDS_CHARSET.search(attachment.content):
                yield (
                    f"the charset of the non-ASCII text in {name!r}; "
                    "attach it as application/octet-stream"
                )

    def _payload(self, mail: Mail, key: str, labels: Labels) -> Payload:
        fields = mail.fields
        seen: set[str] = set()
        people = {
            "to": _unseen(fields.to, seen),
            "cc": _unseen(fields.cc, seen),
            "bcc": _unseen((Address("", email) for email in blind_copies(mail)), seen),
        }
        reply_to = _unseen(fields.reply_to, set())
        bodies = sorted(fields.bodies, key=lambda body: BODY_ORDER.get(body.content_type, 2))
        data = {
            "personalizations": [present(people)],
            "from": _person(fields.from_),
            **({"reply_to": reply_to[0]} if len(reply_to) == 1 else {"reply_to_list": reply_to}),
            "subject": fields.subject,
            "content": [{"type": b.content_type, "value": b.text} for b in bodies if b.text],
            "headers": dict(fields.headers),
            "attachments": list(map(_attachment, fields.attachments)),
            "categories": labels.tags(
                lambda tag: tag.isascii() and len(tag) <= 255, self.carries.max_tags
            ),
            "custom_args": labels.metadata(lambda name, value: True, room=9_999),
        }
        return json_payload("/v3/mail/send", data)

    def _read(self, reply: Reply, mail: Mail) -> Result | None:
        message_id, words = reply.headers.get("X-Message-Id", ""), self._complaint(reply).lower()
        if reply.status == 202 and (message_id or not reply.text):
            return Result(Outcome.ACCEPTED, provider_message_id=message_id)
        if reply.status == 200 and reply.headers.get("Content-Length") == "0":
            return self._failed(reply, "That is sandbox mode, which sends nothing. Turn it off.")
        if reply.status == 401 and "credits" in words:
            return self._failed(reply, FIX_CREDITS)
        if reply.status == 401:
            return self._failed(reply, "Enter a valid key that has the Mail Send permission.")
        if reply.status == 403 and "sender identity" in words:
            return self._failed(reply, "Authenticate the From domain or address in SendGrid.")
        if reply.status == 400 and re.match(r"personalizations\.\d+\.(to|b?cc)\.\d+\.email", words):
            return self._bad_address(reply, mail)
        return None

    def _complaint(self, reply: Reply) -> str:
        errors = reply.data.get("errors")
        return " ".join(
            ": ".join(str(error[name]) for name in ("field", "message") if error.get(name))
            for error in (errors if isinstance(errors, list) else ())
            if isinstance(error, dict)
        )

    def _check_path(self) -> str:
        return "/v3/scopes"

    def _read_check(self, reply: Reply) -> CredentialCheck | None:
        scopes = reply.data.get("scopes")
        if reply.status == 401 and "credits" in self._complaint(reply).lower():
            return CredentialCheck(False, f"{self._quote(reply)} {FIX_CREDITS}")
        if reply.status != 200 or not isinstance(scopes, list):
            return None
        if "mail.send" in scopes:
            return CredentialCheck(True, "The key is valid and may send mail.")
        return CredentialCheck(False, "The key may not send. Give it the Mail Send permission.")


def _person(address: Address) -> dict[str, str]:
    return present({"email": address.email, "name": address.name})


def _unseen(addresses: Iterable[Address], seen: set[str]) -> list[dict[str, str]]:
    """SendGrid refuses a request that names an address twice, in any letter case."""
    people = []
    for address in addresses:
        if address.email.lower() not in seen:
            seen.add(address.email.lower())
            people.append(_person(address))
    return people


def _attachment(attachment: Attachment) -> dict[str, Any]:
    return present(
        {
            "filename": file_name(attachment),
            "content": encoded(attachment),
            "type": bare_type(attachment),
            "disposition": "inline"
            if attachment.inline and attachment.content_id
            else "attachment",
            "content_id": attachment.content_id,
        }
    )
