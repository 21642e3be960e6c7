"""Sweeps: running an experiment file, and keeping its results in a folder.

The file's grid gives points, and a run is one policy at one point with one seed. Planning cuts the
runs into shards: blocks of points and seeds, which one worker computes and one file stores. A
worker advances a shard a few seconds at a time, and each such call is a slice.
"""
