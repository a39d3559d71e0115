"""The outer loop that every method runs in, with its statuses and records."""
