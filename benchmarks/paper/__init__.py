"""The experiments of Archbold, Kazlauskaite and Cirak, run on this package."""
