"""Special functions and small pieces of linear algebra, in forms that XLA compiles well."""
