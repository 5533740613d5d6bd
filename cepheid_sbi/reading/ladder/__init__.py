"""A ladder's supernovae from a table, and its upper rungs held against a model."""
