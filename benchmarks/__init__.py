"""Measurements beside the other Django mail queues. ``make benchmark`` runs them."""
