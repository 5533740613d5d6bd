"""Where long work runs, how it resumes, and how it shows progress."""
