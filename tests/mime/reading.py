"""Read MIME as a mail client would, with the standard library and none of our code."""

import email
import email.policy
import re
from email.header import decode_header, make_header
from email.headerregistry import AddressHeader

from django_failover_mail.mime import render

# They differ between two renderings of one message, or say only how the bytes travel.
INCIDENTAL = {"date", "message-id", "content-transfer-encoding"}


def rendered(message, **limits):
    limits = {"max_size": 50_000_000, "max_recipients": 1000, **limits}
    return render(message, id_token="token", **limits)


def parse(raw):
    return email.message_from_bytes(raw, policy=email.policy.default)


def outline(part):
    """Every header and the decoded content of every part, in a form that compares."""
    headers = [
        (name.lower(), header_value(name, value))
        for name, value in part.raw_items()
        if name.lower() not in INCIDENTAL
    ]
    if part.is_multipart():
        content = [outline(child) for child in part.get_payload()]
    else:
        content = part.get_payload(decode=True)
    return {"headers": headers, "content": content}


def header_value(name, value):
    value = re.sub(r"\r?\n", "", value)
    header = email.policy.default.header_factory(name, value)
    if isinstance(header, AddressHeader):
        return [
            (group.display_name, [(_words(a.display_name), a.addr_spec) for a in group.addresses])
            for group in header.groups
        ]
    if hasattr(header, "params"):
        parameters = {key: text for key, text in header.params.items() if key != "boundary"}
        return str(header).partition(";")[0], parameters
    return _words(str(header).strip())


def decoded(text):
    """The text of a header that a JSON API was given in encoded words."""
    return str(make_header(decode_header(text))) if "=?" in text else text


def _words(text):
    # Python adds and loses spaces between encoded words, so tests check those against the input.
    return text if text.isascii() else text.replace(" ", "")
