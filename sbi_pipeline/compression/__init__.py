"""Compression of a catalogue into the network's summaries and whitened targets."""
