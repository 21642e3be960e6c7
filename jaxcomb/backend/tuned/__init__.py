"""The versions of the functions in `backend.batching` and `programs` that need JAX's insides.

A module here is imported on first use, and is used only if its `probe` passes.
"""
