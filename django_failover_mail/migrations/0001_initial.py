import time

import django.core.validators
import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

import django_failover_mail.models.message
import django_failover_mail.models.provider


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="Provider",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "name",
                    models.SlugField(
                        help_text="How code and logs refer to it.", unique=True, verbose_name="name"
                    ),
                ),
                (
                    "kind",
                    models.CharField(
                        choices=django_failover_mail.models.provider.kind_choices,
                        max_length=20,
                        verbose_name="kind",
                    ),
                ),
                ("position", models.IntegerField(blank=True, verbose_name="position")),
                ("enabled", models.BooleanField(default=True, verbose_name="enabled")),
                ("options", models.JSONField(blank=True, default=dict, verbose_name="options")),
                ("encrypted_secret", models.TextField(blank=True, editable=False)),
                (
                    "retries",
                    models.PositiveSmallIntegerField(
                        default=0,
                        help_text="Further tries here before moving on.",
                        verbose_name="retries",
                    ),
                ),
                (
                    "timeout",
                    models.FloatField(
                        default=30,
                        help_text="Seconds to wait for an answer.",
                        validators=[
                            django.core.validators.MinValueValidator(0.1),
                            django.core.validators.MaxValueValidator(600),
                        ],
                        verbose_name="timeout",
                    ),
                ),
                (
                    "rate_limit",
                    models.FloatField(
                        blank=True,
                        help_text="Messages a second, across all workers. Blank for no limit.",
                        null=True,
                        validators=[django.core.validators.MinValueValidator(0.0001)],
                        verbose_name="rate limit",
                    ),
                ),
                (
                    "max_connections",
                    models.PositiveSmallIntegerField(
                        blank=True,
                        help_text="For each worker. Blank for as many as the worker has slots.",
                        null=True,
                        validators=[django.core.validators.MinValueValidator(1)],
                        verbose_name="max connections",
                    ),
                ),
                (
                    "sender_domains",
                    models.JSONField(
                        blank=True,
                        default=list,
                        help_text="The From domains it serves. Blank for any.",
                        verbose_name="sender domains",
                    ),
                ),
                (
                    "health",
                    models.CharField(
                        choices=[("up", "up"), ("down", "down"), ("paused", "paused")],
                        default="up",
                        editable=False,
                        max_length=10,
                    ),
                ),
                ("faults", models.PositiveIntegerField(default=0, editable=False)),
                ("probe_at", models.FloatField(default=0, editable=False)),
                ("paused_until", models.FloatField(default=0, editable=False)),
                ("next_slot", models.FloatField(default=0, editable=False)),
                ("last_success", models.FloatField(default=0, editable=False)),
                ("last_failure", models.FloatField(default=0, editable=False)),
                ("last_error", models.TextField(blank=True, editable=False)),
            ],
            options={
                "verbose_name": "provider",
                "verbose_name_plural": "providers",
                "ordering": ["position", "id"],
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="Message",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("queued", "queued"),
                            ("sending", "sending"),
                            ("sent", "sent"),
                            ("partial", "partly sent"),
                            ("failed", "failed"),
                            ("held", "held"),
                            ("cancelled", "cancelled"),
                        ],
                        default="queued",
                        max_length=10,
                        verbose_name="status",
                    ),
                ),
                ("reason", models.TextField(blank=True, verbose_name="reason")),
                (
                    "created_at",
                    models.DateTimeField(
                        db_index=True, default=django.utils.timezone.now, verbose_name="created"
                    ),
                ),
                (
                    "finished_at",
                    models.DateTimeField(blank=True, null=True, verbose_name="finished"),
                ),
                (
                    "provider_name",
                    models.CharField(blank=True, max_length=50, verbose_name="accepted by"),
                ),
                (
                    "possibly_duplicated",
                    models.BooleanField(default=False, verbose_name="possibly duplicated"),
                ),
                ("replaced", models.BooleanField(default=False)),
                ("is_error_mail", models.BooleanField(default=False)),
                ("priority", models.IntegerField(default=0, verbose_name="priority")),
                ("lane", models.BigIntegerField(default=0)),
                ("due", models.FloatField(default=time.time)),
                ("first_due", models.FloatField(default=time.time)),
                ("expires", models.FloatField(blank=True, null=True)),
                ("claim", models.CharField(blank=True, max_length=32)),
                ("lease_until", models.FloatField(default=0)),
                ("takeovers", models.PositiveIntegerField(default=0)),
                ("pass_number", models.PositiveIntegerField(default=1)),
                ("passes_used", models.PositiveIntegerField(default=0)),
                ("tried", models.BooleanField(default=False)),
                ("blocked_by", models.TextField(blank=True)),
                ("refused", models.JSONField(blank=True, default=list)),
                ("options", models.JSONField(blank=True, default=dict)),
                ("resend_via", models.CharField(blank=True, max_length=50)),
                (
                    "provider_key",
                    models.CharField(
                        default=django_failover_mail.models.message.new_key, max_length=255
                    ),
                ),
                ("format", models.PositiveSmallIntegerField(default=1)),
                ("subject", models.CharField(blank=True, max_length=255, verbose_name="subject")),
                ("message_id_header", models.TextField(blank=True, verbose_name="Message-ID")),
                ("from_domain", models.CharField(blank=True, max_length=255)),
                ("envelope_from", models.TextField(blank=True, verbose_name="sender")),
                ("envelope_to", models.TextField(blank=True, verbose_name="recipients")),
                ("size", models.PositiveBigIntegerField(default=0, verbose_name="size")),
                ("body_purged", models.BooleanField(default=False)),
                ("extras", models.JSONField(blank=True, default=dict)),
                ("raw", models.BinaryField(default=b"")),
            ],
            options={
                "verbose_name": "message",
                "verbose_name_plural": "messages",
                "permissions": [("view_message_body", "Can read message bodies")],
                "base_manager_name": "objects",
                "indexes": [
                    models.Index(
                        fields=["status", "lane", "-priority", "due", "id"],
                        name="failover_mail_claim",
                    )
                ],
            },
        ),
        migrations.CreateModel(
            name="IdempotencyKey",
            fields=[
                (
                    "digest",
                    models.CharField(
                        editable=False, max_length=64, primary_key=True, serialize=False
                    ),
                ),
                ("key", models.CharField(max_length=255)),
                ("generation", models.PositiveIntegerField(default=0)),
                (
                    "message",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="keys",
                        to="failover_mail.message",
                    ),
                ),
            ],
            options={
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="DomainCheck",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("domain", models.CharField(max_length=253, verbose_name="domain")),
                ("verified", models.BooleanField(default=False, verbose_name="verified")),
                ("checked_at", models.DateTimeField(blank=True, null=True, verbose_name="checked")),
                ("findings", models.JSONField(blank=True, default=dict, editable=False)),
                (
                    "selectors",
                    models.CharField(blank=True, max_length=255, verbose_name="DKIM selectors"),
                ),
                (
                    "return_path",
                    models.CharField(blank=True, max_length=253, verbose_name="return-path domain"),
                ),
                (
                    "spf_include",
                    models.CharField(blank=True, max_length=253, verbose_name="SPF include"),
                ),
                (
                    "provider",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="domain_checks",
                        to="failover_mail.provider",
                    ),
                ),
            ],
            options={
                "verbose_name": "sending domain",
                "verbose_name_plural": "sending domains",
                "constraints": [
                    models.UniqueConstraint(
                        fields=("domain", "provider"), name="failover_mail_one_check"
                    )
                ],
            },
        ),
        migrations.CreateModel(
            name="DeliveryAttempt",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("provider_name", models.CharField(max_length=50, verbose_name="provider")),
                ("pass_number", models.PositiveIntegerField(default=1, verbose_name="pass")),
                (
                    "started_at",
                    models.DateTimeField(
                        db_index=True, default=django.utils.timezone.now, verbose_name="started"
                    ),
                ),
                ("duration", models.FloatField(blank=True, null=True, verbose_name="duration")),
                (
                    "outcome",
                    models.CharField(
                        choices=[
                            ("pending", "in flight"),
                            ("accepted", "accepted"),
                            ("failed", "failed"),
                            ("unknown", "unknown"),
                            ("skipped", "skipped"),
                        ],
                        default="pending",
                        max_length=10,
                        verbose_name="outcome",
                    ),
                ),
                (
                    "fault",
                    models.CharField(
                        blank=True,
                        choices=[
                            ("provider", "provider or account"),
                            ("message", "message"),
                            ("recipient", "recipient"),
                            ("busy", "provider busy"),
                            ("worker", "worker lost"),
                        ],
                        max_length=10,
                        verbose_name="fault",
                    ),
                ),
                ("retryable", models.BooleanField(default=False, verbose_name="retryable")),
                ("retry_after", models.FloatField(blank=True, null=True)),
                ("retry_wait", models.FloatField(blank=True, null=True)),
                (
                    "status_code",
                    models.IntegerField(blank=True, null=True, verbose_name="status code"),
                ),
                (
                    "provider_message_id",
                    models.CharField(
                        blank=True, max_length=255, verbose_name="provider's message id"
                    ),
                ),
                ("error", models.TextField(blank=True, verbose_name="error")),
                ("note", models.TextField(blank=True, verbose_name="note")),
                ("response_body", models.TextField(blank=True, verbose_name="response")),
                (
                    "recipients",
                    models.JSONField(blank=True, default=dict, verbose_name="recipients"),
                ),
                (
                    "message",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="attempts",
                        to="failover_mail.message",
                    ),
                ),
                (
                    "provider",
                    models.ForeignKey(
                        db_constraint=False,
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="attempts",
                        to="failover_mail.provider",
                    ),
                ),
            ],
            options={
                "verbose_name": "delivery attempt",
                "verbose_name_plural": "delivery attempts",
                "ordering": ["id"],
                "base_manager_name": "objects",
                "indexes": [
                    models.Index(fields=["provider_message_id"], name="failover_mail_provider_id")
                ],
            },
        ),
    ]
