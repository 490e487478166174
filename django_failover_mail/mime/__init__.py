"""Render Django messages to MIME, and read them back as fields."""

from .addresses import Address, comparable
from .fields import Attachment, Body, Fields
from .headers import encode_words
from .mail import Mail
from .render import render

__all__ = [
    "Address",
    "Attachment",
    "Body",
    "Fields",
    "Mail",
    "comparable",
    "encode_words",
    "render",
]
