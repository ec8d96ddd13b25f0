"""Grids of cells, and the raster and NetCDF formats that hold them."""
