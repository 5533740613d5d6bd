"""The internal consistency test of a Milky Way sample, and the systematic error that a conflict implies."""
