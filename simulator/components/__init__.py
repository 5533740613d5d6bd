"""The physical components of the model. The simulator draws from each one, and the likelihood integrates over it."""
