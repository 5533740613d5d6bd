"""The optional terms that a model file can add to the relation or to the parallax offset."""
