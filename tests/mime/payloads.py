"""What a JSON API was given, and what the message said, in one form that compares."""

from base64 import b64decode
from email.message import Message
from email.utils import getaddresses

from .reading import decoded


def from_message(kind, email):
    bodies = [(email.body, f"text/{email.content_subtype}"), *getattr(email, "alternatives", ())]
    files = [_given(attachment) for attachment in email.attachments]
    shown = [*email.to, *email.cc]
    return {
        "from": _people([email.extra_headers.get("From", email.from_email)]),
        "to": _people(email.to),
        "cc": _people(email.cc),
        "bcc": [mailbox for _, mailbox in _people(a for a in email.recipients() if a not in shown)],
        "reply_to": _people(email.reply_to),
        "subject": str(email.subject),
        "headers": _headers(email.extra_headers),
        "bodies": _bodies({mimetype: str(text) for text, mimetype in bodies}),
        "attachments": [_as_sendgrid(each, email) for each in files]
        if kind == "sendgrid"
        else files,
    }


def from_payload(kind, data):
    return {"resend": _resend, "sendgrid": _sendgrid, "postmark": _postmark}[kind](data)


def _resend(data):
    return {
        "from": _people([data["from"]]),
        **{name: _people(data.get(name, ())) for name in ("to", "cc", "reply_to")},
        "bcc": data.get("bcc", []),
        "subject": data["subject"],
        "headers": _headers(data["headers"]),
        "bodies": _bodies({"text/plain": data.get("text"), "text/html": data.get("html")}),
        "attachments": [
            _sent(
                item["filename"], item.get("content_type"), item["content"], item.get("content_id")
            )
            for item in data.get("attachments", ())
        ],
    }


def _sendgrid(data):
    def people(items):
        return [(item.get("name", ""), item["email"]) for item in items]

    (lists,) = data["personalizations"]
    reply_to = [data["reply_to"]] if "reply_to" in data else data.get("reply_to_list", ())
    return {
        "from": people([data["from"]]),
        **{name: people(lists.get(name, ())) for name in ("to", "cc")},
        "bcc": [item["email"] for item in lists.get("bcc", ())],
        "reply_to": people(reply_to),
        "subject": data["subject"],
        "headers": _headers(data["headers"]),
        "bodies": _bodies({item["type"]: item["value"] for item in data["content"]}),
        "attachments": [
            _sent(decoded(item["filename"]), item["type"], item["content"], item.get("content_id"))
            for item in data.get("attachments", ())
        ],
    }


def _postmark(data):
    def people(name):
        return _people([data[name]]) if name in data else []

    return {
        **{name.lower(): people(name) for name in ("From", "To", "Cc")},
        "bcc": [mailbox for _, mailbox in people("Bcc")],
        "reply_to": people("ReplyTo"),
        "subject": data["Subject"],
        "headers": _headers({item["Name"]: item["Value"] for item in data["Headers"]}),
        "bodies": _bodies({"text/plain": data.get("TextBody"), "text/html": data.get("HtmlBody")}),
        "attachments": [
            _sent(item["Name"], item["ContentType"], item["Content"], item.get("ContentID"))
            for item in data.get("Attachments", ())
        ],
    }


def _people(texts):
    people = []
    for name, mailbox in getaddresses([str(text) for text in texts]):
        local, _, domain = mailbox.rpartition("@")
        people.append((decoded(name), f"{local}@{domain.encode('idna').decode()}"))
    return people


def _headers(headers):
    return {
        name: decoded(str(value))
        for name, value in headers.items()
        if name not in ("From", "Date", "Message-ID", "X-PM-KeepID")
    }


def _text(text):
    # MIME has one kind of line end, and Django 6 adds a last one.
    return text.replace("\r\n", "\n").removesuffix("\n")


def _bodies(texts):
    return {mimetype: _text(text) for mimetype, text in texts.items() if text and text != " "}


def _given(attachment):
    if isinstance(attachment, Message):
        content, content_id = attachment.get_payload(decode=True), attachment["Content-ID"]
        return attachment.get_filename(), attachment.get_content_type(), content, content_id[1:-1]
    filename, content, mimetype = attachment
    return (
        filename,
        mimetype.partition(";")[0],
        _text(content) if isinstance(content, str) else content,
        "",
    )


def _as_sendgrid(file, email):
    """It takes no charset, so text that needs one goes as its bytes."""
    filename, _, content, content_id = file
    if isinstance(content, bytes) or content.isascii():
        return file
    return filename, "application/octet-stream", _Encoded(content, email.encoding), content_id


class _Encoded:
    """Equal to the bytes of this text, as Django encodes a file on any of its versions."""

    def __init__(self, text, charset):
        self.text, self.charsets = text, (charset or "utf-8", "utf-8")

    def __eq__(self, data):
        return any(_text(data.decode(each, "replace")) == self.text for each in self.charsets)


def _sent(filename, content_type, base64, content_id):
    head = Message()
    head["Content-Type"] = content_type or "application/octet-stream"
    content = b64decode(base64)
    if head.get_content_maintype() == "text":
        content = _text(content.decode(head.get_content_charset("ascii")))
    return filename, head.get_content_type(), content, (content_id or "").removeprefix("cid:")
