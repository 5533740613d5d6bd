"""The stars and supernovae that two tables both have, and that must count once."""
