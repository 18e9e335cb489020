"""The public analyses, one to a file. Each chooses points and calls the engine."""
