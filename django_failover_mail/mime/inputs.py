"""Check the headers and addresses that a caller gave, so that a refusal names the field."""

import re
from typing import Any

from ..errors import InvalidMessage
from .addresses import Address, parse_address
from .headers import LINE_BREAK, decode_words

MAX_HEADER = 100_000  # characters; the library's parser takes quadratic time
_HEADER_NAME = re.compile(r"[!-9;-~]{1,900}")


def excerpt(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 80 else text[:80] + "...")


def header_name(name: object) -> str:
    if not _HEADER_NAME.fullmatch(str(name)):
        raise InvalidMessage(
            f"headers: {excerpt(name)} is not a header name. Use ASCII with no space, colon or "
            "line break."
        )
    return str(name)


def header_text(value: object, field: str) -> str:
    text = str(value)
    if len(text) > MAX_HEADER:
        raise InvalidMessage(f"{field}: longer than {MAX_HEADER} characters. Shorten it.")
    if LINE_BREAK.search(text) or LINE_BREAK.search(decode_words(text)):
        raise InvalidMessage(f"{field}: a header cannot contain a line break. Remove it.")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InvalidMessage(f"{field}: has a lone surrogate. Use valid Unicode.") from None
    return text


def address(value: Any, field: str) -> Address:
    if isinstance(value, tuple) and len(value) == 2:  # Django 5.2 takes (name, address)
        value = Address(str(value[0] or ""), str(value[1]))
    elif isinstance(value, bytes):
        value = value.decode(errors="surrogateescape")
    text = header_text(value, field)
    try:
        return parse_address(text)
    except ValueError as error:
        raise malformed(text, field, error) from None


def malformed(text: str, field: str, error: ValueError) -> InvalidMessage:
    return InvalidMessage(
        f"{field}: {excerpt(text)} is not a valid address ({error}). Write it as "
        'name@example.com or "Full Name" <name@example.com>.'
    )
