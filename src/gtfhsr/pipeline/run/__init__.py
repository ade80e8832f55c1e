"""Running a job's tiles: the memory budget, the journal, threads and Dask."""
