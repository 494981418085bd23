"""Settle a month again with new meters, in memory."""
