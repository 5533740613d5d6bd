"""What every layer needs and no astronomer reads: errors, the cache, chunks of work, labelled draws."""
