"""Works out what a file holds from its first rows, and asks where they do not say."""
