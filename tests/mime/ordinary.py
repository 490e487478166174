"""The kinds of message that sites really send. Each function builds a fresh one."""

from email.message import MIMEPart
from email.mime.image import MIMEImage

import django
from django.core.mail import EmailMessage, EmailMultiAlternatives
from django.utils.translation import gettext_lazy

PNG = b"\x89PNG\r\n\x1a\n" + bytes(range(256))
UNSUBSCRIBE = f"<https://example.com/unsubscribe/{'t0ken' * 40}>, <mailto:stop@example.com>"
INVITATION = "BEGIN:VCALENDAR\r\nMETHOD:REQUEST\r\nSUMMARY:Café\r\nEND:VCALENDAR\r\n"
FORWARDED = b"From: old@example.org\r\nSubject: Old\r\n news\r\n\r\nFrom the archive.\r\n"

KINDS = {}


def kind(build):
    KINDS[build.__name__] = build
    return build


def message(cls=EmailMultiAlternatives, **fields):
    usual = {"subject": "Receipt", "body": "Thank you.\n", "to": ["ann@example.org"]}
    return cls(**{"from_email": "Shop <shop@example.com>", **usual, **fields})


def having(email, **attributes):
    vars(email).update(attributes)
    return email


def inline_image(content=PNG, content_id="logo@example.com"):
    if django.VERSION < (6, 0):
        part = MIMEImage(content, "png")
        part.add_header("Content-ID", f"<{content_id}>")
        part.add_header("Content-Disposition", "inline", filename="logo.png")
    else:
        part = MIMEPart()
        options = {"disposition": "inline", "filename": "logo.png", "cid": f"<{content_id}>"}
        part.set_content(content, "image", "png", **options)
    return part


@kind
def plain_text():
    return message(EmailMessage)


@kind
def html_only():
    return having(message(EmailMessage, body="<p>Thank you.</p>"), content_subtype="html")


@kind
def text_and_html():
    return message(alternatives=[("<p>Thank you.</p>", "text/html")])


@kind
def html_alternative_without_text():
    return message(body="", alternatives=[("<p>Thank you.</p>", "text/html")])


@kind
def amp_alternative():
    return message(alternatives=[("<p>Hi</p>", "text/html"), ("<p>⚡</p>", "text/x-amp-html")])


@kind
def non_ascii_text():
    return message(subject="Reçu 領収書 🎉", body="Grüße,\nありがとう 🎉\n")


@kind
def latin_1_charset():
    return having(message(subject="Reçu", body="Voilà, reçu.\n"), encoding="iso-8859-1")


@kind
def japanese_charset():
    return having(message(subject="領収書", body="ありがとう\n"), encoding="iso-2022-jp")


@kind
def long_subject():
    return message(subject=" ".join(["Your order has been sent"] * 12))


@kind
def long_lines():
    return message(body="é" * 3000 + "\n" + "word " * 600 + "\n")


@kind
def dots_and_from_lines():
    return message(body=".\n..two\nFrom here on\n.\n")


@kind
def cc_bcc_and_reply_to():
    return message(
        to=["ann@example.org", "Bob <bob@example.org>"],
        cc=["cy@example.org"],
        bcc=["secret@example.org"],
        reply_to=["Help <help@example.com>", "sales@example.com"],
    )


@kind
def bcc_only():
    return message(to=[], bcc=["secret@example.org"])


@kind
def awkward_display_names():
    to = ['"Doe, Ann" <ann@example.org>', '"Bob \\"B\\" (x)" <o\'b+tag@example.org>']
    return message(from_email='"Müller, Jörg" <shop@example.com>', to=to)


@kind
def international_domain():
    return message(to=["Ann <ann@bücher.example>"])


@kind
def custom_headers():
    return message(
        headers={"X-Order": "1234", "X-Note": "größer", "In-Reply-To": "<1@example.org>"}
    )


@kind
def list_unsubscribe():
    post = "List-Unsubscribe=One-Click"
    return message(headers={"List-Unsubscribe": UNSUBSCRIBE, "List-Unsubscribe-Post": post})


@kind
def bounce_address_apart_from_from():
    return message(from_email="bounces@example.com", headers={"From": "Shop <shop@example.com>"})


@kind
def lazy_strings():
    text = gettext_lazy("Yes")
    return message(
        subject=text, body=text, to=[gettext_lazy("ann@example.org")], headers={"X": text}
    )


@kind
def binary_attachment():
    return message(attachments=[("receipt.pdf", b"%PDF\n\r\0" + PNG, "application/pdf")])


@kind
def text_attachment():
    return message(attachments=[("orders.csv", "name,sum\nJörg,3\n", "text/csv")])


@kind
def latin_1_attachment():
    return message(attachments=[("orders.csv", b"name\nJ\xf6rg\r\n", "text/csv")])


@kind
def non_ascii_filename():
    return message(attachments=[("Reçu de l'année 領収書.pdf", PNG, "application/pdf")])


@kind
def attachment_without_body():
    return message(body="", attachments=[("receipt.pdf", PNG, "application/pdf")])


@kind
def html_with_inline_image():
    html = '<img src="cid:logo@example.com">'
    return message(alternatives=[(html, "text/html")], attachments=[inline_image()])


@kind
def calendar_invitation():
    return message(attachments=[("invite.ics", INVITATION, "text/calendar; method=REQUEST")])


@kind
def forwarded_message():
    return message(attachments=[("old.eml", FORWARDED, "message/rfc822")])


@kind
def subclass_that_adds_a_header():
    class Stamped(EmailMessage):
        def message(self, **kwargs):
            built = super().message(**kwargs)
            built["X-Stamp"] = "yes"
            return built

    return message(Stamped)


@kind
def subclass_that_adds_a_recipient():
    class Archived(EmailMessage):
        def recipients(self):
            return [*super().recipients(), "archive@example.com"]

    return message(Archived)
