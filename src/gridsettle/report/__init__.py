"""Self-contained HTML: a month's report, and a customer's statement."""
