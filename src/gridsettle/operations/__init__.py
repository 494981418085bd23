"""What an operator does with settled months: publish, issue, verify, prune."""
