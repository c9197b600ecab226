"""For each role, ranks the columns that `topk init` could give it, or asks."""
