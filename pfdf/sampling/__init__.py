"""Sequential, crude, Latin hypercube and importance sampling."""
