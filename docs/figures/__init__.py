"""The manual's figures: a module for each page, whose `main` draws them."""

from pathlib import Path

MANUAL = Path(__file__).parents[1]
