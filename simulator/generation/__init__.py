"""Drawing mock catalogues."""
