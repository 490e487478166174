"""Apps that break one safeguard in the workers, to show that the audit notices."""

from unittest.mock import patch

from django.apps import AppConfig


class NoFencing(AppConfig):
    """A worker takes every message in its hand to be still its own."""

    name = "tests.chaos"

    def ready(self):
        target = "django_failover_mail.delivery.record._lock"
        patch(target, lambda parcels, *args, **kwargs: set(parcels)).start()


class NoWriteAhead(AppConfig):
    """An attempt is written only once its try has ended."""

    name = "tests.chaos"

    def ready(self):
        from django_failover_mail.delivery.parcel import Parcel

        begin = Parcel.begin

        def begin_unrecorded(parcel, *args, **kwargs):
            begin(parcel, *args, **kwargs)
            parcel.unsaved.pop()
            parcel.changed = True  # it still passes the fence

        patch.object(Parcel, "begin", begin_unrecorded).start()


SABOTAGE = {"fencing": f"{__name__}.NoFencing", "write-ahead": f"{__name__}.NoWriteAhead"}
