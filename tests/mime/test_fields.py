from email.mime.multipart import MIMEMultipart
from email.mime.text import MIMEText
from email.utils import getaddresses

import pytest

from django_failover_mail.mime import Address, Attachment, Body

from .ordinary import INVITATION, KINDS, PNG, having, inline_image, message
from .reading import decoded, rendered


def fields_of(kind):
    return rendered(KINDS[kind]()).fields


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("", "a@example.org"),
        ("Jörg Doe", "Jörg Doe <a@example.org>"),
        ("Doe, J.", '"Doe, J." <a@example.org>'),
        ('a "b" \\', '"a \\"b\\" \\\\" <a@example.org>'),
    ],
)
def test_an_address_as_text(name, text):
    assert str(Address(name, "a@example.org")) == text


def test_addresses_and_headers():
    fields = fields_of("cc_bcc_and_reply_to")
    assert fields.from_ == Address("Shop", "shop@example.com")
    assert fields.to == (Address("", "ann@example.org"), Address("Bob", "bob@example.org"))
    assert fields.cc == (Address("", "cy@example.org"),)
    assert fields.reply_to == (
        Address("Help", "help@example.com"),
        Address("", "sales@example.com"),
    )
    assert [name for name, _ in fields.headers] == ["Date", "Message-ID"]


def test_an_inline_image():
    fields = fields_of("html_with_inline_image")
    assert [body.content_type for body in fields.bodies] == ["text/plain", "text/html"]
    assert fields.attachments == (
        Attachment("logo.png", "image/png", PNG, "logo@example.com", True),
    )


def test_an_attachment_keeps_its_parameters():
    (invitation,) = fields_of("calendar_invitation").attachments
    assert invitation.content_type == "text/calendar; method=REQUEST; charset=utf-8"
    assert (invitation.content, invitation.inline) == (INVITATION.encode(), False)


def test_a_text_attachment_is_not_taken_for_a_missing_body():
    fields = rendered(message(body="", attachments=[("a.txt", "text\n")])).fields
    assert (fields.bodies, len(fields.attachments)) == ((), 1)


def test_a_related_part_in_place_of_the_body():
    related = MIMEMultipart("related", _subparts=[MIMEText("<p>Hi</p>", "html"), inline_image()])
    fields = rendered(having(message(body=""), attachments=[related])).fields
    assert fields.bodies == (Body("text/html", "<p>Hi</p>"),)
    assert (fields.attachments[0].content, fields.irregular) == (PNG, "")


@pytest.mark.parametrize(
    ("attributes", "reason"),
    [
        ({"extra_headers": {"From": "a@example.org, b@example.org"}}, "2 From addresses"),
        ({"alternatives": [(b"x", "application/pdf")]}, "a body of type application/pdf"),
        (
            {"attachments": [MIMEMultipart("alternative", _subparts=[MIMEText("x")])]},
            "a multipart/alternative part among the attachments",
        ),
    ],
)
def test_what_fields_cannot_express(attributes, reason):
    assert rendered(having(message(), **attributes)).fields.irregular == reason


def test_an_address_header_stays_one_address():
    fields = rendered(message(headers={"Sender": '"Müller, J" <j@example.com>'})).fields
    ((name, address),) = getaddresses([dict(fields.headers)["Sender"]])
    assert (decoded(name), address) == ("Müller, J", "j@example.com")


def test_a_string_under_a_binary_type_is_utf_8():
    email = having(
        message(attachments=[("a.json", '"é領"', "application/json")]), encoding="latin1"
    )
    assert rendered(email).fields.attachments[0].content == '"é領"'.encode()


def test_a_string_as_an_alternative_of_a_binary_type_is_utf_8():
    fields = rendered(message(alternatives=[('"é領"', "application/ld+json")])).fields
    assert fields.attachments[0].content == '"é領"'.encode()


@pytest.mark.parametrize("typed", ["Text/HTML", " text/html ", "text/html; charset=utf-8"])
def test_a_type_as_people_write_it(typed):
    fields = rendered(
        message(alternatives=[("é\n", typed)], attachments=[("a", "é", typed)])
    ).fields
    assert fields.bodies[1] == Body("text/html", "é\n")
    assert fields.attachments[0].content_type == "text/html; charset=utf-8"
