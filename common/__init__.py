"""What every layer uses: errors, stored files, settings and progress."""
