"""One module for each family of allocation methods."""
