"""Many fusions from one manifest: rows, receipts, summaries and shards."""
