"""Fuzzy expansion planning and long-term prices, after De Oliveira and Ponce de Leao."""
