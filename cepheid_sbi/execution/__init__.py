"""Parallel execution, checkpoints and progress display for long jobs."""
