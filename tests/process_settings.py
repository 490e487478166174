"""Settings for the processes that tests start: the suite's own, and the test's overrides."""

import json
import os

import django

from .settings import *  # noqa: F403

if django.VERSION >= (6, 1):
    MAILERS = {"default": {"BACKEND": "django_failover_mail.backends.EmailBackend"}}
else:
    EMAIL_BACKEND = "django_failover_mail.backends.EmailBackend"

globals().update(json.loads(os.environ["TEST_SETTINGS"]))
