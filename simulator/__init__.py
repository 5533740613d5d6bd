"""The model description, the catalogue, and the generation of mock catalogues."""
