"""How the grid is run in one state: balancing, ratings, the remedy, the outputs, and the evaluator of them all."""
