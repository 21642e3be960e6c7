"""All that knows the device, or touches JAX's insides."""
