"""Reads impression logs, CSV or Parquet, into Arrow tables of one fixed schema."""
