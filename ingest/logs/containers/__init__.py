"""What holds files: folders, zip archives, and the tables of a data lake."""
