"""What only a local workdir has: a lock, and the artifacts of past runs."""
