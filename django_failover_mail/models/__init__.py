from .attempt import DeliveryAttempt
from .domain_check import DomainCheck
from .idempotency_key import IdempotencyKey
from .message import Message
from .provider import Provider

__all__ = ["DeliveryAttempt", "DomainCheck", "IdempotencyKey", "Message", "Provider"]
