"""From settled months to a table of loss factors and network rates."""
