"""From a catalogue to the network's summaries and whitened targets."""
