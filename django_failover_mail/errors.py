"""The package's exceptions. Each has a stable ``code`` and a message that names the fix."""

from collections.abc import Sequence
from typing import Any


class FailoverMailError(Exception):
    code = "failover_mail_error"


class InvalidRoute(FailoverMailError, ValueError):
    code = "invalid_route"


class InvalidMessage(FailoverMailError, ValueError):
    code = "invalid_message"


class IdempotencyConflict(FailoverMailError):
    code = "idempotency_conflict"


class NoProviderAvailable(FailoverMailError):
    code = "no_provider_available"


class UnreadableSecret(FailoverMailError):
    code = "unreadable_secret"


class ProviderError(FailoverMailError):
    """One provider did not take the mail."""

    code = "provider_error"

    def __init__(
        self,
        message: str = "",
        *,
        provider: str = "",
        status_code: int | None = None,
        retryable: bool = False,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(message)
        self.provider = provider
        self.status_code = status_code
        self.retryable = retryable
        self.retry_after = retry_after


class AllProvidersFailed(FailoverMailError):
    """No provider took the mail; ``details`` holds each one's last error in route order."""

    code = "all_providers_failed"

    def __init__(self, details: Sequence[ProviderError]) -> None:
        self.details = list(details)
        super().__init__(
            f"Every provider failed. {' '.join(map(str, self.details))} "
            "Correct one of them, then run manage.py resend_failed."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Task queues and parallel test runners pickle exceptions.
        return type(self), (self.details,)


def is_retryable(error: BaseException, attempt: int = 1) -> bool:
    """Whether the same provider may succeed if asked again. The default ``SHOULD_RETRY``."""
    if isinstance(error, ProviderError):
        return error.retryable
    return isinstance(error, ConnectionError | TimeoutError)
