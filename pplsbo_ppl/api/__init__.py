"""The public objects, which join the folders below."""
