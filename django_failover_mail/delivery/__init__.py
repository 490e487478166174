"""Accept mail, and deliver it: the services behind the backend, the admin and the commands."""

from .accept import Submission, send_now
from .credentials import check_credentials
from .health import reset_breaker
from .local import deliver, send_soon
from .status import QueueStatus, queue_status
from .wakeups import wake_workers

__all__ = [
    "QueueStatus",
    "Submission",
    "check_credentials",
    "deliver",
    "queue_status",
    "reset_breaker",
    "send_now",
    "send_soon",
    "wake_workers",
]
