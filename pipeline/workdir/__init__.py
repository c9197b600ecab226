"""What a runner keeps in a workdir: its marker, its lock, and the artifacts of past runs."""
