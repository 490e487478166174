"""A hypothesis strategy for messages that Django's SMTP backend sends on every version."""

from email.utils import quote

from django.core.mail import EmailMultiAlternatives
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

from .ordinary import FORWARDED, UNSUBSCRIBE, inline_image

LETTERS = {
    "utf-8": "éßЖ領🎉",
    "iso-8859-1": "éßÿ",
    "koi8-r": "Жяё",
    "iso-2022-jp": "領収あ",
    "cp1252": "é€œ",
}
ASCII = "abcXYZ019.,;:'\"()<>@\\=_-%"


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],  # shrinking over sockets takes minutes
        suppress_health_check=list(HealthCheck),
    )


def phrases(letters, words):
    word = st.text(ASCII + letters, min_size=1, max_size=12)
    return st.lists(word, min_size=1, max_size=words).map(" ".join)


def texts(letters):
    line = st.text(ASCII + letters + " \t", max_size=30)
    # Django 5.2 leaves these too long for SMTP in ISO-2022-JP.
    long = [] if letters == LETTERS["iso-2022-jp"] else ["x" * 1200, f"{letters[0]} " * 600]
    odd = st.sampled_from([".", "From me", "--", "=20", *long])
    ending = st.sampled_from(["\n", "\r\n"])
    lines = st.lists(st.tuples(line | odd, ending).map("".join), max_size=4).map("".join)
    return st.tuples(lines, line).map("Hi".join)


@st.composite
def addresses(draw, letters, label):
    local = label + draw(st.sampled_from(["", ".b", "+tag", "'s", "_X", "=a/b"]))
    domain = draw(st.sampled_from(["example.org", "Sub.Example.org", "bücher.example"]))
    name = draw(st.none() | phrases(letters, 2))
    return f"{local}@{domain}" if name is None else f'"{quote(name)}" <{local}@{domain}>'


def attachments(letters):
    stem = st.text("abc 1-'%" + letters, max_size=40).map("f{}".format)

    def named(extension, content, mimetype):
        return st.tuples(stem.map(lambda name: name + extension), content, st.just(mimetype))

    binary = st.binary(min_size=1, max_size=200)
    return st.one_of(
        named(".pdf", binary, "application/pdf"),
        named(".txt", texts(letters), "text/plain"),
        named(".csv", binary.map(b"\xff\n".__add__), "text/csv"),
        named(".eml", st.just(FORWARDED), "message/rfc822"),
        st.builds(inline_image, binary, st.integers(0, 10**6).map("{}@example.com".format)),
    )


@st.composite
def messages(draw):
    charset = draw(st.sampled_from(["utf-8", *LETTERS]))
    letters = LETTERS[charset]

    def people(label, least=0):
        count = draw(st.integers(least, 2))
        return [draw(addresses(letters, f"{label}{index}")) for index in range(count)]

    headers = {"X-Note": phrases(letters, 20), "List-Unsubscribe": st.just(UNSUBSCRIBE)}
    html = st.tuples(texts(letters), st.just("text/html"))
    email = EmailMultiAlternatives(
        subject=draw(phrases(letters, 20)),
        body=draw(texts(letters)),
        from_email=draw(addresses(letters, "from")),
        to=people("to", least=1),
        cc=people("cc"),
        bcc=people("hidden"),
        reply_to=people("reply"),
        headers=draw(st.fixed_dictionaries({}, optional=headers)),
        alternatives=draw(st.lists(html, max_size=1)),
        attachments=draw(st.lists(attachments(letters), max_size=3)),
    )
    email.encoding = charset
    return email
