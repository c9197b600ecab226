"""Reads impression logs, in any supported format and shape, into Arrow tables of one fixed schema."""
