"""The built-in models, one package per domain."""
