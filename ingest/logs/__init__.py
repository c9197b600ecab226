"""Gives the columns of logs their roles, and makes impressions and reactions of their rows."""
