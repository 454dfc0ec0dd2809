"""Step 2 of the convolution: in each region, write each output as a sum of independent terms."""
