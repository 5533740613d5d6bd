"""The public functions. Each reads its input once, and hands the engines a Catalogue and a Model."""
