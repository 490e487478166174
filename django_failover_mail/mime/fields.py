"""Read rendered MIME back as the fields that JSON APIs take."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Address:
    name: str  # decoded; empty for none
    email: str  # with an ASCII domain, spelled as in the envelope

    def __str__(self) -> str:
        """``Name <email>``, the name quoted where it needs to be and left in Unicode."""
        raise NotImplementedError


@dataclass(frozen=True)
class Body:
    content_type: str  # lower case, without the charset; other parameters are kept
    text: str  # with \n line ends


@dataclass(frozen=True)
class Attachment:
    filename: str  # empty for none
    content_type: str  # lower case, with its parameters (charset, method) if it has any
    content: bytes
    content_id: str  # without angle brackets; empty for none
    inline: bool


@dataclass(frozen=True)
class Fields:
    from_: Address
    to: tuple[Address, ...]
    cc: tuple[Address, ...]
    reply_to: tuple[Address, ...]
    subject: str
    # Decoded and unfolded, in order. Date and Message-ID are here; the fields above, MIME-Version
    # and the headers that describe the MIME structure are not.
    headers: tuple[tuple[str, str], ...]
    bodies: tuple[Body, ...]  # the body, then its alternatives
    attachments: tuple[Attachment, ...]
    # Empty, or what these fields cannot express: a signed part, two From addresses and the like.
    irregular: str


def read_fields(raw: bytes) -> Fields:
    raise NotImplementedError
