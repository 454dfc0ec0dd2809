"""Step 3 of the convolution: add up the terms of each output, and mix the regions into its curve."""
