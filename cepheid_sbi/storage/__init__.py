"""Files and folders that are whole or absent, each with its format version."""
