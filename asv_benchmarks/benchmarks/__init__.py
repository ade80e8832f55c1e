"""asv benchmarks. With GTFHSR_BENCH_SMALL set, each runs at a size that only shows that it works."""
