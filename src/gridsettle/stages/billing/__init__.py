"""Charge lines in cents, and their reconciliation."""
