"""Changing variables so that runs overlap: maps in the unconstrained space."""
