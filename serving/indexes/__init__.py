"""Top-K search by inner product: exact, in stock ops, and with ScaNN."""
