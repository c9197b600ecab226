"""From cells to ids, numbers, times and lists."""
