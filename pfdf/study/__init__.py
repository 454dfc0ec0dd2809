"""From the keys of a study to its `Model`: each file reads and checks some of its tables."""
