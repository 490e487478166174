"""Have Django build a message's parts, whichever version it is."""

import inspect
from email import policy
from email.headerregistry import BaseHeader, HeaderRegistry, UnstructuredHeader
from functools import lru_cache
from typing import Any

import django


class _Headers(HeaderRegistry):
    """The standard registry makes a class for every header and parses each one afresh."""

    def __init__(self) -> None:
        super().__init__()
        # The parser of message ids cuts short, or fails on, some that are in real use.
        self.map_to_type("message-id", UnstructuredHeader)  # type: ignore[arg-type]

    def __getitem__(self, name: str) -> type[BaseHeader]:
        return _header_class(self.registry.get(name.lower(), self.default_class))

    def __call__(self, name: str, value: Any) -> BaseHeader:
        if type(value) is str and len(value) < 100 and name.lower() in _STRUCTURE:
            return _structure_header(name, value)
        return self[name](name, value)


_STRUCTURE = ("content-type", "content-transfer-encoding", "mime-version")
_HEADERS = _Headers()
_POLICY = policy.SMTP.clone(header_factory=_HEADERS)


@lru_cache
def _header_class(kind: type) -> type[BaseHeader]:
    return type(f"_{kind.__name__}", (kind, BaseHeader), {})


@lru_cache
def _structure_header(name: str, value: str) -> BaseHeader:
    return _HEADERS[name](name, value)


def build(draft: Any) -> Any:
    """What Django's SMTP backend gets from ``message()``."""
    if django.VERSION >= (6, 0) and _takes_policy(getattr(draft.message, "__func__", None)):
        return draft.message(policy=_POLICY)
    return draft.message()


def as_bytes(message: Any) -> bytes:
    """What Django's SMTP backend makes of it."""
    if django.VERSION < (6, 0) and "linesep" in inspect.signature(message.as_bytes).parameters:
        return bytes(message.as_bytes(linesep="\r\n"))
    return bytes(message.as_bytes())


@lru_cache
def _takes_policy(method: Any) -> bool:
    """An override written for Django 5.2 does not."""
    if method is None:
        return False
    parameters = inspect.signature(method).parameters.values()
    return any(each.name == "policy" or each.kind is each.VAR_KEYWORD for each in parameters)
