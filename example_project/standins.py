"""The demo's two providers. Both listen on loopback, and deliver to nobody."""

from contextlib import contextmanager

from django_failover_mail.models import Provider
from tests.standins.http_providers import ResendStandIn
from tests.standins.smtp import SMTPStandIn


class Primary(ResendStandIn):
    name = "primary"
    description = "An HTTP API like Resend's. When it is down, it answers 503."
    is_up = True

    def switch(self, *, up):
        self.is_up = up
        self.reset()
        if not up:
            self.stumble(times=None)

    def stumble(self, times):
        self.reply(*self.error(503, "service_unavailable", "Try again later."), times=times)


class Backup(SMTPStandIn):
    name = "backup"
    description = "An SMTP server. When it is down, it refuses connections."

    @property
    def is_up(self):
        return self.running

    def switch(self, *, up):
        self.start() if up else self.stop()


primary, backup = Primary(), Backup()
STAND_INS = {primary.name: primary, backup.name: backup}


@contextmanager
def running():
    """Start both, and add them as providers, as an operator would in the admin."""
    with primary, backup:
        Provider.objects.create(
            name=primary.name,
            kind="resend",
            options=primary.options,
            secret=primary.secret,
            retries=1,
        )
        Provider.objects.create(name=backup.name, kind="smtp", options=backup.options)
        yield
