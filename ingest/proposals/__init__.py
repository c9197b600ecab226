"""What `topk init` proposes. A run uses none of it."""
