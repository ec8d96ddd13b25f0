"""Linear algebra on a correlation matrix: dense, tiled and nearest-neighbour."""
