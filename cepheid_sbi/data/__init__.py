"""The real sample and its downloads."""
