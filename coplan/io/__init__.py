"""Find a case by its name or path, in whatever format it is."""
