"""Running policies: one run as a pure function, or many runs at once.

A run is one policy on one instance with one seed. Runs are grouped in tiles, which fit in memory
and are computed together as arrays. A tile advances by chunks of rounds, each one short call of a
compiled program.
"""
