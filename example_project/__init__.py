"""A small site that sends its mail through django-failover-mail. ``make demo`` runs it."""
