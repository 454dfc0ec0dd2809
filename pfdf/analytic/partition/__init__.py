"""Step 1 of the convolution: cut the states of the inputs into blocks, whose combinations are the regions."""
