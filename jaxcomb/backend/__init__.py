"""All that knows the device, or touches JAX's insides.

The rest of the package writes plain programs, and asks here whether a fast path may stand in.
"""
