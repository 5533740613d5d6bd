"""The model's description: its tables, priors, TOML files and presets."""
