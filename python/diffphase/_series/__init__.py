"""Long series: one frame after another in constant memory, here or on a Dask cluster."""
