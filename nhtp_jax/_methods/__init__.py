"""The methods. They know a problem by its operations, and never see a jaxpr or a pytree."""
