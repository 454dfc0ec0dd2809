"""PyPSA networks with their series. The optional package pypsa reads the files and works out the impedances."""
