"""Fits and runs: reading them from any container, and checking them against their model."""
