"""The commands of the command line. `pfdf.cli` imports each only when it is run."""
