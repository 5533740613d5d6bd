"""The Milky Way: its disc, arms and dust."""
