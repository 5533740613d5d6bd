"""The public functions. Each reads its input once, and passes a Catalogue and a Model to the inference engines."""
