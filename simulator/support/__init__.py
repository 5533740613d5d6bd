"""Utilities that every layer uses: errors, the cache, chunked work and named random streams."""
