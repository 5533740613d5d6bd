"""The report's figures and their shared style."""
