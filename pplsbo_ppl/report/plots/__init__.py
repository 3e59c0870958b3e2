"""A figure for each table. Neither pyplot nor rcParams is touched."""
