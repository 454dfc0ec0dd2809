"""pandapower networks, read from their tables by the models that pandapower documents, and without importing it."""
