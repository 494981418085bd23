"""The planning study, from its files to long-term prices."""
