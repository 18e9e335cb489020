"""Skeletons and grids: reading them as people type them, and where their points lie."""
