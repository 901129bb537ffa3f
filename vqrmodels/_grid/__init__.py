"""Reference laws, their grids, and the linear maps from potentials to derivatives."""
