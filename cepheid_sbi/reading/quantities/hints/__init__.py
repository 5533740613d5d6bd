"""What the names and first cells of a table suggest about its columns, beyond their usual aliases."""
