"""What the network is trained on: trajectory records, their vocabulary, and batches of them."""
