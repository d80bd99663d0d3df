"""Systems and their webhooks: configuration, delivery and alerts."""
