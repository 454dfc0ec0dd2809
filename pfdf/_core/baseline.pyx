"""Empty. `import pfdf` looks for it, to tell whether the kernels are compiled."""
