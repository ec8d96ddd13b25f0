"""Figures from plain arrays. It knows no model, so that every result can draw itself."""
