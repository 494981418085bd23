"""A site's folder, settings and tariffs."""
