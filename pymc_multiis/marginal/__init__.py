"""Marginal likelihoods, and Bayes factors between models."""
