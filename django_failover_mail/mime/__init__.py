"""Render Django messages to MIME, and read them back as fields."""

from .fields import Address, Attachment, Body, Fields
from .mail import Mail
from .render import render

__all__ = ["Address", "Attachment", "Body", "Fields", "Mail", "render"]
