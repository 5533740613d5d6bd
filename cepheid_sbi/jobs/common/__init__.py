"""What several jobs share: the exact likelihood of a catalogue, summaries, verdicts and distances."""
