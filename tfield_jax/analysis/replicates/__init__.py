"""Checks of a model of yearly replicates, beside the usual extreme-value methods."""
