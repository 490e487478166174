"""A rendered message: the bytes and the envelope that every try starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from .fields import Fields, read_authors, read_fields


@dataclass(frozen=True, repr=False)
class Mail:
    raw: bytes  # the MIME message with CRLF line ends and no Bcc header
    sender: str  # the envelope sender, as SMTP's MAIL FROM takes it
    recipients: tuple[str, ...]  # the envelope, as RCPT TO takes it, without repeats
    subject: str = ""
    message_id: str = ""  # with its angle brackets
    from_domain: str = ""  # of the From header: lower case, ASCII
    tags: tuple[str, ...] = ()
    metadata: Mapping[str, Any] = field(default_factory=dict)  # JSON values
    # django-anymail's attributes that change content or recipients, as JSON values.
    anymail: Mapping[str, Any] = field(default_factory=dict)
    partial: bool = False  # some of the original recipients are no longer in the envelope

    @cached_property
    def fields(self) -> Fields:
        """The message read back, for providers that take fields in place of MIME."""
        return read_fields(self.raw)

    @cached_property
    def has_bounce_address(self) -> bool:
        """Whether the envelope sender is another address than the From header's."""
        return all(each.email.lower() != self.sender.lower() for each in read_authors(self.raw))
