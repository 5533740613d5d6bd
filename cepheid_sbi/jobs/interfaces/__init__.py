"""Interfaces that expose the simulator and the posterior to other libraries."""
