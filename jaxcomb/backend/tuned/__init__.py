"""The CPU's versions of the functions in `backend.batching`, which need JAX's insides.

A module here is imported on first use, and is used only if its `probe` passes.
"""
