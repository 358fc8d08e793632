"""A folder of Parquet files as one table in partitions, read by the rules for a single file."""
