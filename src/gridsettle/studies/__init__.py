"""A site's planning study: from its files to its published prices."""
