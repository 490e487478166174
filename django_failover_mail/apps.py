from django.apps import AppConfig
from django.utils.translation import gettext_lazy as _


class FailoverMailConfig(AppConfig):
    name = "django_failover_mail"
    label = "failover_mail"
    verbose_name = _("Mail")
    default_auto_field = "django.db.models.BigAutoField"
