"""Shape functions: the built-in ones, the plugin registry and the Shape that binds parameters."""
