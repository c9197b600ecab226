"""What is done to one bucket of users: ordering, returns, splits and records."""
