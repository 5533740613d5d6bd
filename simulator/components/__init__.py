"""One home for each piece of physics. The simulator draws from a piece, and the likelihood integrates over it."""
