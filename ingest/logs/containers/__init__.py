"""What holds files without being a plain folder: zip archives, and the tables of a data lake."""
