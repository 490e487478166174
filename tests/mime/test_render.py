import copy
import pickle
import socket
from datetime import datetime, timezone
from email.header import Header
from email.message import Message
from email.mime.base import MIMEBase
from email.mime.multipart import MIMEMultipart
from email.mime.text import MIMEText

import django
import pytest
from django.core.mail import EmailMessage
from django.core.mail.utils import DNS_NAME
from django.utils import translation

from .ordinary import FORWARDED, KINDS, UNSUBSCRIBE, having, message
from .reading import parse, rendered


@pytest.mark.parametrize("kind", KINDS)
def test_every_line_fits_smtp(kind):
    raw = rendered(KINDS[kind]()).raw
    lines = raw.split(b"\r\n")
    assert lines[-1] == b""
    assert all(len(line) <= 998 and b"\n" not in line and b"\r" not in line for line in lines)
    assert raw.partition(b"\r\n\r\n")[0].isascii()


def test_message_id_comes_from_the_token_and_the_visible_from():
    mail = rendered(message(headers={"From": "a@Bücher.Example"}))
    assert mail.message_id == parse(mail.raw)["Message-ID"] == "<token@xn--bcher-kva.example>"
    assert (mail.from_domain, mail.sender) == ("xn--bcher-kva.example", "shop@example.com")


def test_the_callers_message_id_and_date_are_kept():
    date = datetime(2024, 5, 6, 7, 8, 9, tzinfo=timezone.utc)
    mail = rendered(message(headers={"message-id": "<a:b@c@d>", "date": date}))
    assert mail.message_id == "<a:b@c@d>"
    assert mail.fields.headers == (
        ("message-id", "<a:b@c@d>"),
        ("date", "Mon, 06 May 2024 07:08:09 +0000"),
    )


def test_the_host_name_is_never_looked_up(monkeypatch):
    monkeypatch.delattr(DNS_NAME, "_fqdn", raising=False)
    monkeypatch.setattr(socket, "getfqdn", lambda *_: pytest.fail("looked up"))
    inner = message(headers={"Message-ID": ""})
    mail = rendered(message(attachments=[("a.eml", inner, "message/rfc822")]))
    inner_id = parse(mail.fields.attachments[0].content)["Message-ID"]
    assert inner_id.endswith(".token@example.com>")


@pytest.mark.parametrize("name", ["Bcc", "BCC", "Resent-Bcc"])
def test_bcc_is_in_no_header(name):
    mail = rendered(message(bcc=["secret@example.org"], headers={name: "secret2@example.org"}))
    assert b"secret" not in mail.raw
    assert mail.recipients == ("ann@example.org", "secret@example.org")


def test_repeated_recipients_get_one_copy():
    email = message(cc=["Ann <ann@EXAMPLE.org>", ""], bcc=["Ann@example.org"])
    assert rendered(email, max_recipients=2).recipients == ("ann@example.org", "Ann@example.org")


@pytest.mark.parametrize(
    ("given", "name", "mailbox"),
    [
        (" ann@example.org ", "", "ann@example.org"),
        ("Ann Q. Doe <ann@example.org>", "Ann Q. Doe", "ann@example.org"),
        (("Doe, Änn", "ann@example.org"), "Doe, Änn", "ann@example.org"),
        ("=?utf-8?q?D=C3=B6=2C_A?= <ann@example.org>", "Dö, A", "ann@example.org"),
        ("ann@example.org (Ann)", "", "ann@example.org"),
        ('"ann doe"@example.org', "", '"ann doe"@example.org'),
        ("ann@[127.0.0.1]", "", "ann@[127.0.0.1]"),
        ("root", "", "root"),
        (f'"{"Zoë, " * 30}Z" <ann@example.org>', "Zoë, " * 30 + "Z", "ann@example.org"),
        (f'"{"Doe, " * 30}A" <ann@example.org>', "Doe, " * 30 + "A", "ann@example.org"),
        (f"{'x' * 1200} <ann@example.org>", "x" * 1200, "ann@example.org"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_legal_addresses(given, name, mailbox):
    mail = rendered(message(to=[given]))
    (address,) = mail.fields.to
    assert (address.name.replace(" ", ""), address.email) == (name.replace(" ", ""), mailbox)
    assert len(name) > 1000 or address.name == name
    assert mail.recipients == (mailbox,)
    assert [each.addr_spec for each in parse(mail.raw)["To"].addresses] == [mailbox]


def test_a_group_in_the_to_header():
    mail = rendered(message(headers={"To": "undisclosed-recipients:;"}))
    assert b"\r\nTo: undisclosed-recipients:;\r\n" in mail.raw
    assert (mail.fields.to, mail.recipients) == ((), ("ann@example.org",))


def test_list_unsubscribe_stays_readable():
    raw = rendered(KINDS["list_unsubscribe"]()).raw
    assert f"List-Unsubscribe: {UNSUBSCRIBE}\r\n".encode() in raw.replace(b"\r\n ", b" ")


@pytest.mark.parametrize(
    "text",
    ["x" * 3000, "é" * 3000, "a  b\tc " * 40 + "d", "é a " * 60 + "é", "nul\0", "2 =? 3"],
    ids=lambda text: ascii(text[:8]),
)
def test_header_text_survives(text):
    mail = rendered(message(headers={"X-Note": text}))
    assert parse(mail.raw)["X-Note"] == dict(mail.fields.headers)["X-Note"] == text
    assert max(map(len, mail.raw.split(b"\r\n"))) <= 998
    assert b"\0" not in mail.raw


def test_header_values_need_not_be_strings():
    mail = rendered(message(headers={"X-Count": 3, "X-Note": Header("größer", "utf-8")}))
    assert {("X-Count", "3"), ("X-Note", "größer")} <= set(mail.fields.headers)


def test_the_subject_can_be_stored_in_postgresql():
    assert rendered(message(subject="a\0é")).subject == "a\ufffdé"


def test_lazy_strings_resolve_in_the_callers_language():
    yes = translation.gettext_lazy("Yes")
    email = message(
        subject=yes,
        body=yes,
        alternatives=[(yes, "text/html")],
        attachments=[(yes, yes, "text/csv")],
    )
    with translation.override("de"):
        fields = rendered(email).fields
    (attachment,) = fields.attachments
    texts = [fields.subject, attachment.filename, attachment.content.decode()]
    assert [text.strip() for text in texts + [body.text for body in fields.bodies]] == ["Ja"] * 5


@pytest.mark.parametrize("charset", ["utf-8", "utf-16", "shift_jis", "euc-jp", "iso-2022-jp"])
def test_long_lines_in_any_charset(charset):
    body = "領収 " * 600 + "\nend\n"
    mail = rendered(having(message(body=body), encoding=charset))
    assert parse(mail.raw).get_content().replace("\r\n", "\n") == mail.fields.bodies[0].text == body
    assert max(map(len, mail.raw.split(b"\r\n"))) <= 998


def unencoded(mimetype, content):
    part = MIMEBase(*mimetype.split("/"))
    part.set_payload(content)
    return part


@pytest.mark.parametrize(
    "content", [b"\xe9\n\r\xe9\r\n", "a\nb\r\n".encode("utf-16-le"), b"\xff" * 2000], ids=len
)
@pytest.mark.parametrize("mimetype", ["text/csv", "application/pdf"])
@pytest.mark.parametrize("attach", [unencoded, lambda mimetype, content: ("a", content, mimetype)])
def test_attachments_that_are_not_utf8_text_arrive_byte_for_byte(attach, mimetype, content):
    mail = rendered(having(message(), attachments=[attach(mimetype, content)]))
    assert parse(mail.raw).get_payload(1).get_payload(decode=True) == content
    assert mail.fields.attachments[0].content == content
    assert b"\0" not in mail.raw


def test_an_attached_message_keeps_its_bytes():
    source = FORWARDED.replace(b"Old", b"\xe9" + b" long" * 30) + b"\xe9\r\n"
    mail = rendered(message(attachments=[("old.eml", source, "message/rfc822")]))
    assert mail.fields.attachments[0].content == source


@pytest.mark.parametrize(
    "filename", ['a "b"; c\\.pdf', "é" * 200 + ".pdf", "long name " * 20 + "x"]
)
def test_file_names(filename):
    mail = rendered(message(attachments=[(filename, b"x", "application/pdf")]))
    assert parse(mail.raw).get_payload(1).get_filename() == filename
    assert mail.fields.attachments[0].filename == filename


def test_the_callers_object_is_left_as_it_was():
    related = MIMEMultipart("related", _subparts=[MIMEText("x")])
    email = message(headers={"Bcc": "a@example.org"}, alternatives=[("x", "text/html")])
    email.attachments += [related, ("a.eml", message(), "message/rfc822")]
    before = copy.deepcopy(email)
    rendered(email)
    assert related.get_boundary() is None
    assert email.attachments[1][1].extra_headers == {}
    assert pickle.dumps(copy.deepcopy(email)) == pickle.dumps(before)


def test_a_subclass_that_builds_its_own_message():
    class Own(EmailMessage):
        def message(self):
            built = MIMEText("Own text\n")
            built["From"], built["Subject"], built["Bcc"] = "a@example.net", "Öwn", "b@example.net"
            return built

    mail = rendered(message(Own))
    assert (mail.subject, mail.from_domain) == ("Öwn", "example.net")
    assert [name for name, _ in mail.fields.headers] == ["Date", "Message-ID"]


def test_a_subclass_that_writes_its_own_bytes():
    class Bytes:
        def as_bytes(self, **options):
            return b"From: a@example.net\nSubject:   odd\nBcc: b@example.net\n\ntext\n"

    class Own(EmailMessage):
        def message(self, **options):
            return Bytes()

    raw = rendered(message(Own)).raw
    assert raw.startswith(b"From: a@example.net\r\nSubject:   odd\r\nDate: ")
    assert raw.endswith(b"\r\n\r\ntext\r\n")


def test_mail_signed_with_dkim_keeps_the_bytes_that_were_signed():
    signed = []

    class Signed(EmailMessage):
        def message(self, **options):
            built = super().message(**options)
            signed.append(built.as_bytes(**({} if options else {"linesep": "\r\n"})))
            built["DKIM-Signature"] = "v=1"
            return built

    raw = rendered(message(Signed, subject="Reçu " * 30, attachments=[("a.pdf", b"x")])).raw
    assert raw.replace(b"DKIM-Signature: v=1\r\n", b"") == signed[0]


def test_a_signed_part_keeps_the_bytes_that_were_signed():
    content = MIMEText("signed\n")
    content["X-Long"] = "word " * 40 + "end"
    signature = Message()
    signature.set_payload("signature")
    part = MIMEMultipart("signed", _subparts=[content, signature])
    mail = rendered(having(message(), attachments=[part]))
    assert content.as_string().replace("\n", "\r\n").encode() in mail.raw
    assert len(parse(mail.raw).get_payload(1).get_payload()) == 2
    assert part.get_boundary() is None
    assert "multipart/signed" in mail.fields.irregular


@pytest.mark.skipif(django.VERSION >= (6, 0), reason="Django 6.0 removed mixed_subtype")
def test_mixed_subtype():
    mail = rendered(having(KINDS["html_with_inline_image"](), mixed_subtype="related"))
    assert parse(mail.raw).get_content_type() == "multipart/related"
    assert not mail.fields.irregular
