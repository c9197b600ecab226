"""From cells to ids, times, rewards and pages."""
