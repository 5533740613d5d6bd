"""Code that several jobs share: a catalogue's exact likelihood, summary.json, the verdict and stellar distances."""
