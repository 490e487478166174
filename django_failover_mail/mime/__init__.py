"""Render Django messages to MIME, and read them back as fields."""

from .addresses import Address
from .fields import Attachment, Body, Fields
from .headers import encode_words
from .mail import Mail
from .render import render

__all__ = ["Address", "Attachment", "Body", "Fields", "Mail", "encode_words", "render"]
