"""From files in any format to columns of cells. Libraries parse, and nothing here knows what a log is."""
