"""Model templates: starting model files that are built from a catalogue, one for each likelihood."""
