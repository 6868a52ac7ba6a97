"""Products, gathers, reductions and control flow, in the forms that XLA runs well."""
