"""The HTML report, and the charts and tables that commands print."""
