"""Domain names: reading them as people type them, and how two of them are related."""

import re
from contextlib import suppress
from email.utils import parseaddr

_DOMAIN = re.compile(r"([a-z0-9_-]{1,63}\.)+[a-z][a-z0-9-]{1,62}")
# Stands in for the Public Suffix List: registries such as co.uk and com.au.
_REGISTRY = re.compile(r"(ac|co|com|edu|go|gob|gov|ltd|me|ne|net|or|org|plc)\.[a-z]{2}")


def domain_of(text: str) -> str:
    """The domain in a name, address or URL, in lower-case ASCII; empty if there is none."""
    text = parseaddr(text)[1].rpartition("@")[2] if "@" in text else text.strip()
    text = re.sub(r"^https?://|/.*$", "", text.lower()).strip(".")
    with suppress(UnicodeError):
        text = text.encode("idna").decode()
    return text if len(text) <= 253 and _DOMAIN.fullmatch(text) else ""


def within(name: str, parent: str) -> bool:
    return f".{name}".endswith(f".{parent}")


def organisation(domain: str) -> str:
    """The registered part: example.co.uk for news.example.co.uk."""
    labels = domain.split(".")
    return ".".join(labels[-3:] if _REGISTRY.fullmatch(".".join(labels[-2:])) else labels[-2:])


def same_organisation(one: str, other: str) -> bool:
    return organisation(one) == organisation(other)
