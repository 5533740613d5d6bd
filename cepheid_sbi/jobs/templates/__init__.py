"""Starting models for a catalogue, one for each likelihood."""
