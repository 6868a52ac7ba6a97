"""All use of JAX's jaxpr internals, which change between releases."""
