"""From allocated floats to charge lines in cents, and from those to the ledger."""
