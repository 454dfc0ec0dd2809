"""The network formats: each reader returns a `Network`, and `pfdf.io.networks` chooses among them."""
