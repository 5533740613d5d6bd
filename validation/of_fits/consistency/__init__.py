"""Whether a Milky Way sample agrees with itself, and the systematic error that a conflict within it leaves."""
